"""Subclasses whose hooks read what their own constructor has set."""

import inspect
from abc import ABC

import lightning
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import EMAWeightAveraging
from lightning.pytorch.cli import LightningCLI
from torch import nn
from torchmetrics import Accuracy

from lightning_modules import ClassifierModule
from tests.lightning_modules.plain import AS_PLAIN, Plain, assert_same, fitted, network
from tests.lightning_modules.trainers import loader, trainer


class Tempered(nn.Module):
    def __init__(self, start):
        super().__init__()
        self.temperature = nn.Parameter(torch.tensor(start))

    def forward(self, logits, labels):
        return F.cross_entropy(logits / self.temperature, labels)


class Mine(ClassifierModule):
    def __init__(self, model="densenet", start: float = 1.0, **arguments):
        super().__init__(model, **arguments)
        self.save_hyperparameters()
        self.top_k = 3

    def configure_loss(self):
        return Tempered(self.hparams.start)

    def configure_metrics(self):
        return {"top": Accuracy("multiclass", num_classes=3, top_k=self.top_k, average="micro")}


@pytest.mark.parametrize("averages", [False, True])
def test_the_hooks_read_the_subclasss_own_values(averages):
    def fit(module):
        callbacks = [EMAWeightAveraging(decay=0.5)] if averages else []
        return fitted(module, loader(24, 0, 8), loader(8, 1), callbacks=callbacks)

    weights, figures = fit(module := Mine(network(), 2.0, **AS_PLAIN))
    plain_weights, plain_figures = fit(Plain(network(), Tempered(2.0)))
    assert_same((weights, figures["val/loss"]), (plain_weights, plain_figures["val/loss"]))
    assert figures["val/top"] == 1 and module.criterion.temperature != 2


def test_such_a_subclass_opens_again_and_saves_only_plain_values():
    class Deeper(Mine, ABC):
        def __init__(self, model="densenet", scale=1.0, **arguments):
            super().__init__(model, **arguments)
            self.save_hyperparameters()

        def configure_loss(self):
            return Tempered(self.hparams.scale * self.hparams.start * self.hparams.num_classes)

    module = Deeper(scale=2.0, start=0.5, num_classes=3, depth=10)
    assert module.criterion.temperature == 3
    for _ in range(2):
        fitting = trainer(max_steps=1)
        fitting.fit(module, loader(4, 0))
        fitting.save_checkpoint("a.ckpt")
        opened = Deeper.load_from_checkpoint("a.ckpt")
        assert_same(opened.state_dict(), module.state_dict(), rtol=0, atol=0)
        assert torch.load("a.ckpt", weights_only=True)["hyper_parameters"] == dict(opened.hparams)
        assert (opened.hparams.model, opened.hparams.scale) == ("densenet", 2)
        module = opened


def test_the_parameters_keep_the_order_that_stored_optimisers_have():
    class WithMore(Mine):
        def __init__(self):
            super().__init__(network())
            self.hparams.start = 1.0
            self.more = nn.Linear(1, 1, bias=False)

    names = [name for name, _ in WithMore().named_parameters()]
    assert names[-3:] == ["model.5.bias", "criterion.temperature", "more.weight"]
    given = ClassifierModule(network(), loss=Tempered(1.0))
    assert next(given.parameters()) is given.criterion.temperature


def test_a_criterion_that_the_constructor_assigns_is_kept():
    class Assigning(ClassifierModule):
        def __init__(self):
            super().__init__(network())
            self.criterion = F.multi_margin_loss

    assert Assigning().criterion is F.multi_margin_loss


def test_lightning_cli_builds_a_subclass(monkeypatch):
    monkeypatch.setattr("sys.argv", ["main.py"])
    flags = ["--model.start=4", "--model.depth=10", "--trainer.logger=false"]
    cli = LightningCLI(Mine, args=flags, run=False, seed_everything_default=False)
    assert cli.model.criterion.temperature == 4
    assert list(inspect.signature(Mine).parameters) == ["model", "start", "arguments"]


def test_a_file_that_lightning_cli_wrote_with_the_last_release_opens():
    fitting = trainer(max_steps=1)
    fitting.fit(module := Mine(start=2.0, num_classes=3, depth=10), loader(4, 0))
    fitting.save_checkpoint("a.ckpt")
    content = torch.load("a.ckpt")
    del content["constructor_call"], content["classifier_module"]
    content["hyper_parameters"] |= {"_instantiator": "a.b", "_class_path": "main.Mine"}
    torch.save(content, "a.ckpt")
    assert_same(Mine.load_from_checkpoint("a.ckpt").state_dict(), module.state_dict())


class WithFixedNetwork(ClassifierModule):
    def __init__(self, scale: float = 1.0, lr: float = 0.1):
        super().__init__("densenet", 3, depth=10, lr=lr / 2)
        self.scale = scale


class WithAnyNetwork(ClassifierModule):
    def __init__(self, scale: float = 1.0, **arguments):
        super().__init__(num_classes=3, **arguments)
        self.scale = scale


class Batches(lightning.LightningDataModule):
    def train_dataloader(self):
        return loader(4, 0)


@pytest.mark.parametrize(
    ("kind", "flags"),
    [
        (WithFixedNetwork, ["--model.lr=0.04"]),
        (WithAnyNetwork, ["--model.lr=0.02", "--model.model=densenet", "--model.depth=10"]),
    ],
)
def test_lightning_cli_resumes_a_subclass_with_its_own_arguments(kind, flags, monkeypatch):
    monkeypatch.setattr("sys.argv", ["main.py"])

    def fit(*flags):
        quiet = ["--trainer.logger=false", "--trainer.enable_progress_bar=false"]
        return LightningCLI(kind, Batches, args=["fit", *quiet, *flags], save_config_callback=None)

    first = fit("--trainer.max_epochs=1", "--model.scale=3", *flags)
    path = first.trainer.checkpoint_callback.best_model_path
    opened = kind.load_from_checkpoint(path)
    resumed = fit("--trainer.max_epochs=2", f"--ckpt_path={path}")
    assert resumed.trainer.global_step == 2
    for module in (opened, resumed.model):
        assert (module.scale, module.hparams.lr, module.hparams.depth) == (3, 0.02, 10)
