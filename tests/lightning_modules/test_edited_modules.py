"""Detectors see the model that was trained, also if the user has changed it or its input."""

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.utils.data import DataLoader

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


class PassingOn(ClassifierModule):
    def forward(self, images):
        return super().forward(images)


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


def test_changes_that_leave_the_logits_alone_need_no_code():
    module = PassingOn("densenet", **DENSENET)
    path = saved(module)
    torch.testing.assert_close(logits_of(load_classifier(path).model), logits_of(module))

    module.model = nn.SyncBatchNorm.convert_sync_batchnorm(module.model)
    assert module.as_classifier().spec.arch == "densenet"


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


def test_a_forward_that_needs_a_step_still_saves_and_says_why_it_needs_its_code():
    class Conditioned(ClassifierModule):
        def on_train_batch_start(self, batch, index):
            self.offsets = {len(batch[0]): 1.0}

        def forward(self, images):
            return self.model(images) + self.offsets[len(images)]

    with pytest.warns(protomask.ProtomaskWarning, match="Conditioned cannot be run on a batch"):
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
