"""Detectors see the model that was trained, also if the user has changed it or its input."""

from pathlib import Path

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import protomask
from datamodules import ImageDataModule
from lightning_modules import ClassifierModule, OODCallback, OODModule
from protomask.models.loading.checkpoints import load_classifier
from tests.helpers import small_cnn
from tests.lightning_modules.trainers import all_of, loader, trainer

TRAIN, KNOWN, NOVEL = (loader(32, seed, side=32) for seed in range(3))
UNIT = protomask.Transform(size=32, mean=(0.5,) * 3, std=(0.25,) * 3)
DENSENET = dict(num_classes=3, depth=10, transform=UNIT)


class Swapped(ClassifierModule):
    def forward(self, images):
        return self.model(2 * images.flip(1) + 1)


class WithTanh(ClassifierModule):
    def __init__(self, model="densenet", **arguments):
        super().__init__(model, **arguments)
        self.model.features.relu = nn.Tanh()


class Cropping(ClassifierModule):
    """Its `forward` leaves an image of the network's own size, 32 x 32, as it is."""

    def forward(self, images):
        return super().forward(images[:, :, :32, :32])


class NoisyInTraining(ClassifierModule):
    def forward(self, images):
        return self.model(torch.randn_like(images) if self.trainer.training else images)


@torch.no_grad()
def logits_of(module, batches=KNOWN):
    return module.eval()(all_of(batches)[0])


def energy_auroc(module):
    known, novel = (logits_of(module, each).logsumexp(1) for each in (KNOWN, NOVEL))
    return roc_auc_score([1] * len(known) + [0] * len(novel), torch.cat([known, novel]))


def saved(module, path="model.ckpt", **options):
    fitting = trainer(max_epochs=1, **options)
    fitting.fit(module, TRAIN)
    fitting.save_checkpoint(path)
    return path


@pytest.mark.parametrize(
    "build", [lambda: Swapped(small_cnn()), lambda: Swapped("densenet", **DENSENET)]
)
def test_every_measure_of_a_subclass_runs_its_own_forward(build):
    module = build()
    callback = OODCallback(TRAIN, KNOWN, {"novel": NOVEL}, ["energy"])
    fitting = trainer(max_epochs=1, callbacks=[callback])
    fitting.fit(module, TRAIN, KNOWN)
    expected = pytest.approx(energy_auroc(module), abs=2e-3)
    assert energy_auroc(module.model) != expected

    assert fitting.callback_metrics["ood/energy/novel/auroc"].item() == expected
    figures, _ = trainer().test(
        OODModule(module, TRAIN, ["energy"]), {"id": KNOWN, "novel": NOVEL}, verbose=False
    )
    assert figures["energy/novel/auroc"] == expected
    results = protomask.evaluate(
        module, TRAIN, KNOWN, {"novel": NOVEL}, detectors=["energy"], bootstrap=0
    )
    assert results["energy", "novel"].auroc == expected


@pytest.mark.parametrize("kind", [ClassifierModule, Swapped])
def test_a_guard_opens_with_the_module_that_it_was_fitted_to(kind):
    module = kind(small_cnn())
    protomask.fit(module, TRAIN, "knn").save("model.guard")
    guard = protomask.load("model.guard", module)
    torch.testing.assert_close(logits_of(guard.model), logits_of(module))


@pytest.mark.parametrize("averages", [False, True])
@pytest.mark.parametrize(("kind", "cause"), [(Swapped, "own forward"), (WithTanh, "was edited")])
def test_only_the_subclass_rebuilds_what_it_has_changed(kind, cause, averages):
    module = kind("densenet", **DENSENET)
    path = saved(module, callbacks=[EMAWeightAveraging()] if averages else [])

    loaded = kind.load_from_checkpoint(path)
    torch.testing.assert_close(logits_of(loaded), logits_of(module))
    again = kind.load_from_checkpoint(saved(loaded, "again.ckpt"))
    torch.testing.assert_close(logits_of(again), logits_of(loaded))
    for file in (path, "again.ckpt"):
        with pytest.raises(protomask.InputError, match="your own code"):
            protomask.fit(file, TRAIN)
        with pytest.raises(protomask.InputError, match=cause):
            ClassifierModule.load_from_checkpoint(file)


def test_a_network_that_was_edited_by_hand_must_be_given_again():
    def edited():
        module = ClassifierModule("densenet", **DENSENET)
        module.model.features.relu = nn.Tanh()
        return module

    path = saved(module := edited())
    with pytest.raises(protomask.InputError, match="model="):
        OODModule(path)
    loaded = ClassifierModule.load_from_checkpoint(path, model=edited().model)
    torch.testing.assert_close(logits_of(loaded), logits_of(module))
    with pytest.raises(protomask.InputError, match="your own code"):
        protomask.fit(saved(loaded, "again.ckpt"), TRAIN)

    testing = trainer()
    testing.test(OODModule(module, TRAIN, ["msp"]), {"id": KNOWN, "novel": NOVEL}, verbose=False)
    testing.save_checkpoint("ood.ckpt")
    with pytest.raises(protomask.InputError, match="model="):
        OODModule.load_from_checkpoint("ood.ckpt")


def test_a_forward_that_changes_only_some_sizes_is_run_too():
    train, known, novel = (loader(32, seed, side=40) for seed in range(3))
    module = Cropping("densenet", 3, depth=10)
    results = protomask.evaluate(
        module, train, known, {"novel": novel}, detectors=["energy"], bootstrap=0
    )
    expected = logits_of(module, known).logsumexp(1)
    assert results.scores["energy"]["id"].tolist() == pytest.approx(expected.tolist(), rel=1e-4)


def test_the_user_can_say_that_a_forward_affects_only_training():
    path = saved(module := NoisyInTraining("densenet", **DENSENET))
    with pytest.raises(protomask.InputError, match="only training, add arch='densenet'"):
        load_classifier(path)
    classifier = load_classifier(path, "densenet")
    assert classifier.spec.transform == UNIT
    torch.testing.assert_close(logits_of(classifier.model), logits_of(module))

    loaded = NoisyInTraining.load_from_checkpoint(path)
    with pytest.raises(protomask.InputError, match=r"not attached.*module\.model"):
        protomask.fit(loaded, TRAIN)


def test_the_callback_measures_as_in_validation_if_there_is_no_validation_loader():
    fitting = trainer(
        max_epochs=1, callbacks=[OODCallback(TRAIN, KNOWN, {"novel": NOVEL}, ["energy"])]
    )
    fitting.fit(module := NoisyInTraining(small_cnn()), TRAIN)
    logged = fitting.callback_metrics["ood/energy/novel/auroc"].item()
    assert logged == pytest.approx(energy_auroc(module.model), abs=2e-3)


def test_no_way_of_loading_drops_the_forward_around_a_network_of_ones_own():
    path = saved(module := Swapped(small_cnn(), transform=UNIT))
    with pytest.raises(protomask.InputError, match="own forward"):
        ClassifierModule.load_from_checkpoint(path, model=small_cnn())

    Path("networks.py").write_text(
        "from tests.helpers import small_cnn\n"
        "from tests.lightning_modules.test_edited_modules import Swapped\n"
        "def bare(): return small_cnn()\n"
        "def whole(): return Swapped(small_cnn())\n"
    )
    with pytest.raises(protomask.InputError, match="only the network inside it"):
        load_classifier(path, "networks.py:bare")
    whole = load_classifier(path, "networks.py:whole").model
    torch.testing.assert_close(logits_of(whole), logits_of(module))

    testing = trainer()
    testing.test(OODModule(module, TRAIN, ["msp"]), {"id": KNOWN, "novel": NOVEL}, verbose=False)
    testing.save_checkpoint("ood.ckpt")
    with pytest.raises(protomask.InputError, match="own forward"):
        OODModule.load_from_checkpoint("ood.ckpt", model=small_cnn())
    loaded = OODModule.load_from_checkpoint("ood.ckpt", model=Swapped(small_cnn()))
    torch.testing.assert_close(logits_of(loaded.model), logits_of(module))


def test_a_forward_that_normalises_uint8_itself_is_not_given_normalised_images():
    class Scaling(ClassifierModule):
        def forward(self, images):
            return self.model((images / 255 - 0.5) / 0.25)

    pixels = torch.randint(256, (8, 3, 32, 32), dtype=torch.uint8)
    batches = DataLoader(TensorDataset(pixels, torch.arange(8) % 3), 4)
    fitting = trainer(max_epochs=1)
    fitting.fit(module := Scaling("densenet", **DENSENET), batches)
    fitting.save_checkpoint("model.ckpt")
    for each in (module, Scaling.load_from_checkpoint("model.ckpt")):
        with pytest.raises(protomask.InputError, match="already normalised"):
            protomask.fit(each, batches, "energy")

    trainer(max_epochs=1).fit(module := Cropping("densenet", **DENSENET), batches)
    scores = protomask.fit(module, batches, "energy").score(pixels)
    torch.testing.assert_close(
        scores, module.eval()(pixels).logsumexp(1), check_dtype=False, atol=1e-5, rtol=1e-5
    )


@pytest.mark.parametrize(
    "edit",
    [
        lambda network: network.register_forward_pre_hook(lambda _, args: (2 * args[0],)),
        lambda network: setattr(network, "global_pool", "avg"),
    ],
)
def test_an_edit_that_printing_the_network_does_not_show_is_noticed(edit):
    def build():
        return ClassifierModule("timm:test_vit", 3)

    edit((module := build()).model)
    fitting = trainer(max_steps=1)
    fitting.fit(module, loader(4, 0, side=160))
    fitting.save_checkpoint("model.ckpt")
    for given in ({}, {"model": build().model}):
        with pytest.raises(protomask.InputError, match="was edited"):
            ClassifierModule.load_from_checkpoint("model.ckpt", **given)


def test_synchronised_batch_norm_is_no_edit():
    module = ClassifierModule("densenet", **DENSENET)
    module.model = nn.SyncBatchNorm.convert_sync_batchnorm(module.model)
    assert module.as_classifier().spec.arch == "densenet"

    module = WithTanh(**DENSENET)
    module.model = nn.SyncBatchNorm.convert_sync_batchnorm(module.model)
    validating = trainer()
    validating.validate(module, KNOWN, verbose=False)
    validating.save_checkpoint("model.ckpt")
    loaded = WithTanh.load_from_checkpoint("model.ckpt")
    torch.testing.assert_close(logits_of(loaded), logits_of(module))


def test_half_precision_is_not_mistaken_for_an_edit():
    torch.manual_seed(0)
    module = ClassifierModule("densenet", **DENSENET)
    module.model = nn.SyncBatchNorm.convert_sync_batchnorm(module.model)
    # Each feature is now 1 and a little, and the head subtracts the 1. So rounding matters greatly.
    last_norm = [layer for layer in module.modules() if isinstance(layer, nn.SyncBatchNorm)][-1]
    nn.init.constant_(last_norm.weight, 1e-3)
    nn.init.ones_(last_norm.bias)
    nn.init.ones_(module.model.fc.weight)
    nn.init.constant_(module.model.fc.bias, -module.model.fc.in_features)
    assert module.bfloat16().as_classifier().spec.arch == "densenet"


def test_a_forward_that_works_only_inside_a_step_still_saves():
    class Conditioned(ClassifierModule):
        def on_train_batch_start(self, batch, index):
            self.offsets = {len(batch[0]): 1.0}

        def forward(self, images):
            return self.model(images) + self.offsets[len(images)]

    path = saved(Conditioned("densenet", **DENSENET))
    with pytest.raises(protomask.InputError, match="your own code"):
        protomask.fit(path, TRAIN)


@pytest.mark.parametrize(
    ("change", "has_recipe"),
    [
        (lambda network: None, True),
        (lambda network: network.features.requires_grad_(False), False),
        (lambda network: network.features.eval(), False),
        (lambda network: setattr(network.features, "relu", nn.Tanh()), False),
    ],
)
def test_a_changed_network_is_no_seed_of_the_usual_one(change, has_recipe, world):
    module = ClassifierModule("densenet", 3, depth=10)
    change(module.model)
    trainer(max_steps=1).fit(module, ImageDataModule(world.train, batch_size=10))
    assert (module.recipe is not None) == has_recipe


class Normalising(ClassifierModule):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        images, labels = batch
        return images.mul_(2), labels


class Augmenting(ClassifierModule):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        images, labels = batch
        return images.flip(-1) if self.trainer.training else images, labels


class NormalisingData(lightning.LightningDataModule):
    def train_dataloader(self):
        return TRAIN

    def on_before_batch_transfer(self, batch, dataloader_idx):
        return 2 * batch[0], batch[1]


def test_a_hook_that_preprocesses_the_images_is_refused_before_training():
    def fit(module, data):
        callback = OODCallback(TRAIN, KNOWN, {"novel": NOVEL}, ["energy"])
        fitting = trainer(max_epochs=1, callbacks=[callback])
        fitting.fit(module, data)
        return fitting.callback_metrics["ood/energy/novel/auroc"].item()

    with pytest.raises(protomask.InputError, match=r"Normalising\.on_after_batch_transfer"):
        fit(Normalising(small_cnn()), TRAIN)
    with pytest.raises(protomask.InputError, match=r"NormalisingData\.on_before_batch_transfer"):
        fit(ClassifierModule(small_cnn()), NormalisingData())
    with pytest.raises(protomask.InputError, match="on_after_batch_transfer"):
        trainer().test(OODModule(Normalising(small_cnn()), TRAIN), {"id": KNOWN, "novel": NOVEL})
    assert fit(module := Augmenting(small_cnn()), TRAIN) == pytest.approx(energy_auroc(module))


@pytest.mark.parametrize(
    ("train", "options"), [(TRAIN.dataset, {}), (TRAIN, {"transform": UNIT})], ids=["set", "floats"]
)
def test_a_preprocessing_hook_is_refused_for_every_source_of_floats(train, options):
    callback = OODCallback(train, KNOWN, {"novel": NOVEL}, ["energy"], **options)
    with pytest.raises(protomask.InputError, match="preprocessed=True"):
        trainer(max_epochs=1, callbacks=[callback]).fit(Normalising(small_cnn()), TRAIN)


def test_a_hook_of_the_ood_module_itself_is_refused():
    class Doubling(OODModule):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return 2 * batch[0], batch[1]

    with pytest.raises(protomask.InputError, match=r"Doubling\.on_after_batch_transfer"):
        trainer().test(Doubling(small_cnn(), TRAIN, ["knn"]), {"id": KNOWN, "novel": NOVEL})


def test_a_hook_that_is_not_for_the_callbacks_loaders_is_allowed():
    class Unpacking(ClassifierModule):
        def on_before_batch_transfer(self, batch, dataloader_idx):
            return batch["picture"], batch["kind"]

    as_dicts = DataLoader([{"picture": image, "kind": label} for image, label in TRAIN.dataset], 8)
    for module, batches, preprocessed in [
        (Unpacking(small_cnn()), as_dicts, False),
        (Normalising(small_cnn()), TRAIN, True),
    ]:
        callback = OODCallback(
            TRAIN, KNOWN, {"novel": NOVEL}, ["energy"], preprocessed=preprocessed
        )
        fitting = trainer(max_epochs=1, callbacks=[callback])
        fitting.fit(module, batches)
        logged = fitting.callback_metrics["ood/energy/novel/auroc"].item()
        assert logged == pytest.approx(energy_auroc(module), abs=2e-3)


@pytest.mark.parametrize("workers", [0, 1])
def test_sharing_the_training_loader_does_not_change_the_training(workers):
    def weights(measures):
        train = DataLoader(
            TRAIN.dataset,
            4,
            shuffle=True,
            generator=torch.Generator().manual_seed(0),
            num_workers=workers,
            persistent_workers=workers > 0,
        )
        callbacks = [OODCallback(train, KNOWN, {"novel": NOVEL}, ["knn"])] if measures else []
        module = ClassifierModule(small_cnn())
        trainer(max_epochs=2, val_check_interval=2, callbacks=callbacks).fit(module, train, KNOWN)
        return module.state_dict()

    torch.testing.assert_close(weights(True), weights(False), rtol=0, atol=0)
