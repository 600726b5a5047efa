import copy
import shutil
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from lightning import Callback, seed_everything
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from sklearn.metrics import f1_score
from torch import nn
from torchmetrics import F1Score
from torchvision.models import squeezenet1_1

import protomask
from datamodules import ImageDataModule
from lightning_modules import ClassifierModule
from protomask.data.preprocessing.transform import CIFAR
from protomask.models.loading.checkpoints import load_classifier
from tests.helpers import CLASSES, FIXTURES, NORMALISED, ROOT, read_csv, small_cnn
from tests.lightning_modules.trainers import all_of, loader, trainer

EXACT = {"rtol": 0, "atol": 0}
tiny = partial(ClassifierModule, "densenet", 3, depth=10)


class Rates(Callback):
    def __init__(self):
        self.seen = []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.seen.append(optimizer.param_groups[0]["lr"])


def rates(module, path=None, **options):
    fitting = trainer(callbacks=[watcher := Rates()], enable_checkpointing=False, **options)
    fitting.fit(module, loader(4, 0), ckpt_path=path)
    fitting.save_checkpoint("saved.ckpt")
    return watcher.seen


@pytest.mark.parametrize("unit", ["max_epochs", "max_steps"])
@pytest.mark.parametrize("lengths", [[50, 25, 15, 10], [10, 5, 3, 2], [1, 0, 0, 0]])
def test_the_papers_schedule_spans_the_trainers_run(unit, lengths):
    found = rates(ClassifierModule(small_cnn()), **{unit: sum(lengths)})
    assert found == pytest.approx(np.repeat([0.1, 0.01, 0.001, 0.0001], lengths))


def test_a_plain_loader_gives_the_weights_of_a_plain_loop():
    ours, theirs, batches = small_cnn(), small_cnn().train(), loader(24, 0, 8)
    module = ClassifierModule(
        ours, optimizer=partial(torch.optim.AdamW, lr=1e-3), scheduler="cosine"
    )
    trainer(max_epochs=3).fit(module, batches)

    optimizer = torch.optim.AdamW(theirs.parameters(), lr=1e-3)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 3)
    for _ in range(3):
        for images, labels in batches:
            optimizer.zero_grad()
            F.cross_entropy(theirs(images), labels).backward()
            optimizer.step()
        scheduler.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


def test_a_subclass_has_its_own_optimiser_loss_and_metrics():
    class Mine(ClassifierModule):
        def configure_optimizers(self):
            return torch.optim.AdamW(self.parameters(), lr=1e-3)

        def configure_loss(self):
            return nn.CrossEntropyLoss(label_smoothing=0.2)

        def configure_metrics(self):
            return {"f1": F1Score("multiclass", num_classes=3, average="macro")}

    module, batches = Mine(small_cnn()), loader(21, 1)
    assert rates(module, max_epochs=3) == [1e-3] * 3
    logits, labels = torch.cat(trainer().predict(module, batches)), all_of(batches)[1]
    expected = {
        "loss": F.cross_entropy(logits, labels, label_smoothing=0.2).item(),
        "f1": f1_score(labels, logits.argmax(dim=1), average="macro"),
    }
    for stage, run in {"val": trainer().validate, "test": trainer().test}.items():
        (found,) = run(module, batches, verbose=False)
        assert found == pytest.approx({f"{stage}/{name}": x for name, x in expected.items()})


def test_any_scheduler_may_be_given_as_a_function():
    halving = partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5)
    assert rates(ClassifierModule(small_cnn(), scheduler=halving), max_epochs=3) == [
        0.1,
        0.05,
        0.025,
    ]


def test_a_resumed_run_takes_the_rate_and_the_length_that_it_is_given():
    rates(ClassifierModule(small_cnn()), max_epochs=2)
    found = rates(
        ClassifierModule(small_cnn(), lr=0.5, milestones=[75]), "saved.ckpt", max_epochs=4
    )
    assert found == pytest.approx([0.5, 0.05])


def test_callbacks_keep_their_state_over_a_resume():
    def fit(epochs, path=None):
        callbacks = [
            EarlyStopping("val/loss", 100, 9),
            ModelCheckpoint(".", monitor="val/loss", save_last=True),
        ]
        module = ClassifierModule(small_cnn(), lr=0.0)
        trainer(max_epochs=epochs, callbacks=callbacks).fit(
            module, loader(8, 0), loader(8, 1), ckpt_path=path
        )
        return callbacks

    fit(1)
    shutil.copy("last.ckpt", "first.ckpt")
    stopping, saving = fit(3, "first.ckpt")
    assert stopping.wait_count == 2 and Path(saving.best_model_path).exists()


def test_a_users_checkpoint_within_an_epoch_resumes_exactly(world):
    def fit(path=None):
        seed_everything(1)
        saving = ModelCheckpoint(".", "{step}", every_n_train_steps=4, save_top_k=-1)
        fitting, module = trainer(max_epochs=2, callbacks=[saving]), tiny()
        fitting.fit(module, ImageDataModule(world.train, batch_size=30), ckpt_path=path)
        return module.state_dict(), fitting.callback_metrics["train/loss"]

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PL_GLOBAL_SEED", "0")
        unbroken, resumed = fit(), fit("step=4.ckpt")
    torch.testing.assert_close(resumed[0], unbroken[0], **EXACT)
    torch.testing.assert_close(resumed[1], unbroken[1])


def test_a_trainers_checkpoint_opens_here_and_in_evaluate(world, cli):
    transform = protomask.Transform(16, (0.5, 0.5, 0.5), (0.3, 0.3, 0.3))
    module, fitting = tiny(lr=0.05), trainer(max_epochs=4, logger=CSVLogger(".", "logs", ""))
    data = ImageDataModule(world.train, world.folder / "id.npz", transform=transform, batch_size=15)
    fitting.fit(module, data)
    fitting.save_checkpoint("a.ckpt")
    assert "lr: 0.05" in Path("logs/hparams.yaml").read_text()
    assert torch.load("a.ckpt", weights_only=True)["hyper_parameters"] == dict(module.hparams)

    opened = ClassifierModule.load_from_checkpoint("a.ckpt")
    assert opened.hparams == module.hparams
    assert (opened.spec.classes, opened.spec.transform) == (CLASSES, transform)
    torch.testing.assert_close(opened.state_dict(), module.state_dict(), **EXACT)
    assert ClassifierModule.load_from_checkpoint("a.ckpt", lr=0.2).hparams.lr == 0.2

    (tested,) = trainer().test(
        opened, ImageDataModule(world.train, world.folder / "id.npz"), verbose=False
    )
    printed = cli(
        "evaluate", *world.sets[2:], "--ckpt", "a.ckpt", "--detectors", "knn:k=1", "--out", "out"
    )
    accuracy = float(read_csv("out/results.csv")[0]["id_accuracy"])
    assert accuracy == pytest.approx(100 * tested["test/accuracy"], abs=1e-3)
    assert [line for line in printed.err.splitlines() if "below chance" not in line] == []


def test_a_plain_loaders_transform_is_not_passed_off_as_known(world, cli, refusal):
    flags = ["evaluate", *world.sets[2:], "--ckpt", "saved.ckpt", "--detectors", "msp"]
    rates(tiny(), max_epochs=1)
    assert "does not say how its images were normalised" in refusal(*flags)
    cli(*flags, *NORMALISED)
    rates(tiny(transform=CIFAR), max_epochs=1)
    cli(*flags)


def test_a_users_network_keeps_its_transform_and_classes(world):
    fitting, network = trainer(max_steps=1), squeezenet1_1(num_classes=3)
    fitting.fit(ClassifierModule(network, lr=0.001), ImageDataModule(world.train, batch_size=4))
    fitting.save_checkpoint("a.ckpt")
    with pytest.raises(protomask.InputError, match="model="):
        ClassifierModule.load_from_checkpoint("a.ckpt")
    for model in (squeezenet1_1(num_classes=3), "torchvision:squeezenet1_1"):
        opened = ClassifierModule.load_from_checkpoint("a.ckpt", model=model)
        torch.testing.assert_close(opened.model.state_dict(), network.state_dict(), **EXACT)
        assert (opened.spec.transform, opened.spec.classes) == (CIFAR, CLASSES)


def test_a_subclass_with_its_own_constructor_and_weights_opens():
    class Tempered(ClassifierModule):
        def __init__(self, start=2.0):
            super().__init__(small_cnn())
            self.save_hyperparameters()
            self.temperature = nn.Parameter(torch.tensor(start))

        def forward(self, images):
            return super().forward(images) / self.temperature

    rates(module := Tempered(3.0), max_epochs=2)
    opened = Tempered.load_from_checkpoint("saved.ckpt")
    torch.testing.assert_close(opened.state_dict(), module.state_dict(), **EXACT)
    assert opened.hparams.start == 3


@pytest.mark.parametrize(
    "path",
    [*sorted(FIXTURES.glob("*.ckpt")), *sorted(ROOT.glob("checkpoints/*.ckpt"))],
    ids=lambda p: p.name,
)
def test_every_released_checkpoint_opens(path):
    module, expected = ClassifierModule.load_from_checkpoint(path), load_classifier(path)
    images = torch.randn(2, *expected.spec.transform.shape)
    assert torch.equal(module(images), expected.model(images)) and module.spec == expected.spec


def test_a_checkpoint_runs_no_code_that_it_names():
    rates(tiny(), max_epochs=1)
    Path("trap.py").write_text("raise SystemExit")
    content = torch.load("saved.ckpt")
    content["hyper_parameters"] |= {"model": "trap.py:build", "_instantiator": "trap.build"}
    torch.save(content, "saved.ckpt")
    assert ClassifierModule.load_from_checkpoint("saved.ckpt").spec.depth == 10
    assert not [name for name in sys.modules if name.split("_")[-1] == "trap"]


def test_a_function_that_no_checkpoint_holds_is_asked_for_again():
    adam = partial(torch.optim.AdamW, lr=1e-3)
    rates(tiny(optimizer=adam), max_epochs=1)
    with pytest.raises(protomask.InputError, match="Give it again"):
        rates(ClassifierModule.load_from_checkpoint("saved.ckpt"), max_epochs=1)
    assert rates(
        ClassifierModule.load_from_checkpoint("saved.ckpt", optimizer=adam), max_epochs=1
    ) == [1e-3]


def test_frozen_batch_norm_keeps_its_statistics_through_validation():
    module = tiny(freeze_batch_norm=True)
    before = copy.deepcopy(dict(module.model.named_buffers()))
    trainer(max_epochs=2).fit(module, loader(8, 0), loader(8, 1))
    torch.testing.assert_close(dict(module.model.named_buffers()), before, **EXACT)


def test_mistakes_are_named(world):
    with pytest.raises(protomask.InputError, match="Did you mean 'cosine'"):
        tiny(scheduler="cosin")
    with pytest.raises(protomask.InputError, match="10 classes, but 3"):
        trainer(max_epochs=1).fit(
            ClassifierModule("densenet", depth=10), ImageDataModule(world.train)
        )
