"""What a subclass passes on decides the training, and what it was given makes it again."""

from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import LearningRateFinder
from torch import nn

from lightning_modules import ClassifierModule
from protomask import InputError
from protomask.data.preprocessing.transform import CIFAR
from tests.lightning_modules.plain import LR, Plain, assert_same, fitted, network
from tests.lightning_modules.trainers import loader, trainer

BATCHES = loader(24, 0, 8)


def fit_and_save(module, path=None, **options):
    """Train, save a.ckpt, and return the optimiser's settings."""
    fitting = trainer(**{"max_epochs": 1} | options)
    fitting.fit(module, BATCHES, ckpt_path=path)
    fitting.save_checkpoint("a.ckpt")
    torch.load("a.ckpt", weights_only=True)
    return fitting.optimizers[0].param_groups[0]


class Scaled(ClassifierModule):
    def __init__(self, model, lr=LR / 4, weight_decay=2.5e-5, momentum=0.999, saves="after"):
        if saves == "before":
            self.save_hyperparameters(ignore="model")
        super().__init__(model, lr=4 * lr, weight_decay=4 * weight_decay, scheduler="constant")
        if saves == "after":
            self.save_hyperparameters(ignore="model")


class WithExtra(ClassifierModule):
    def __init__(self, extra=nn.ReLU, ignore=(), **arguments):
        super().__init__(network(), **arguments)
        self.save_hyperparameters(ignore=ignore)
        self.extra = extra


@pytest.mark.parametrize("saves", ["before", "after", "never"])
def test_what_is_passed_on_decides_the_training_also_after_loading(saves):
    module, plain = Scaled(network(), saves=saves), Plain(network())
    assert_same(fitted(module, BATCHES), fitted(plain, BATCHES))
    if saves != "never":
        assert (module.hparams.lr, module.hparams.momentum) == (LR / 4, 0.999)

    module.trainer.save_checkpoint("a.ckpt")
    opened = Scaled.load_from_checkpoint("a.ckpt", model=network())
    as_base = ClassifierModule.load_from_checkpoint("a.ckpt", model=network())
    expected = fitted(plain, BATCHES)
    assert_same(fitted(opened, BATCHES), expected)
    assert_same(fitted(as_base, BATCHES), expected)


def test_a_found_rate_is_followed_and_comes_back_unscaled():
    finder = LearningRateFinder(1e-4, 0.02, num_training_steps=20, early_stop_threshold=None)
    found = fit_and_save(Scaled(network()), callbacks=[finder], max_epochs=8)["lr"]
    assert found == finder.optimal_lr.suggestion()
    for _ in range(2):
        assert fit_and_save(Scaled.load_from_checkpoint("a.ckpt", model=network()))["lr"] == found
    assert fit_and_save(Scaled.load_from_checkpoint("a.ckpt", model=network(), lr=1))["lr"] == 4


def test_a_resumed_run_keeps_the_rate_that_was_passed_on():
    scheduler = partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5)

    class Doubled(ClassifierModule):
        def __init__(self, lr=0.1):
            super().__init__(network(), lr=2 * lr, scheduler=scheduler)
            self.save_hyperparameters()

    fit_and_save(Doubled())
    assert fit_and_save(Doubled(), "a.ckpt", max_epochs=2)["lr"] == pytest.approx(0.2 / 4)


def test_later_assignments_are_saved_for_their_owner():
    module = WithExtra(1)
    module.hparams.update(extra=2, weight_decay=0.5)
    assert fit_and_save(module)["weight_decay"] == 0.5
    opened = WithExtra.load_from_checkpoint("a.ckpt")
    assert (opened.extra, fit_and_save(opened)["weight_decay"]) == (2, 0.5)

    teacher = Scaled(network())
    teacher.hparams.momentum = 0.5
    assert fit_and_save(teacher)["momentum"] == 0.9
    assert Scaled.load_from_checkpoint("a.ckpt", model=network()).hparams.momentum == 0.5


def test_numpy_scalars_come_back_as_plain_values():
    fit_and_save(WithExtra({"a": (np.float64(0.1), np.int64(2)), "b": [np.True_]}))
    assert repr(WithExtra.load_from_checkpoint("a.ckpt").extra) == "{'a': (0.1, 2), 'b': [True]}"


@pytest.mark.parametrize("extra", [Path("a"), Namespace(a=1), nn.GELU, [nn.GELU], np.ones(2)])
def test_an_argument_that_cannot_come_back_is_asked_for(extra):
    fit_and_save(WithExtra(extra))
    with pytest.raises(InputError, match=r"path, extra=\.\.\."):
        WithExtra.load_from_checkpoint("a.ckpt")
    assert WithExtra.load_from_checkpoint("a.ckpt", extra=extra).extra is extra
    assert "extra" not in ClassifierModule.load_from_checkpoint("a.ckpt", model=network()).hparams


def test_a_default_needs_no_saving_and_an_ignored_argument_is_not_saved():
    fit_and_save(WithExtra())
    assert WithExtra.load_from_checkpoint("a.ckpt").extra is nn.ReLU
    fit_and_save(WithExtra("a private token", ignore="extra"))
    assert b"a private token" not in Path("a.ckpt").read_bytes()
    with pytest.raises(InputError, match="extra="):
        WithExtra.load_from_checkpoint("a.ckpt")


def test_an_object_in_a_file_without_a_recorded_call_is_asked_for():
    class Older(ClassifierModule):
        def __init__(self, extra=1):
            super().__init__(network())
            self.save_hyperparameters()

    fit_and_save(Older(5))
    content = torch.load("a.ckpt")
    del content["constructor_call"], content["classifier_module"]
    torch.save(content, "a.ckpt")
    assert Older.load_from_checkpoint("a.ckpt").hparams.extra == 5
    content["hyper_parameters"]["extra"] = Path("a")
    torch.save(content, "a.ckpt")
    with pytest.raises(InputError, match="extra="):
        Older.load_from_checkpoint("a.ckpt")


class FixedName(ClassifierModule):
    def __init__(self, **arguments):
        super().__init__("densenet", 3, depth=10, **arguments)
        self.save_hyperparameters()


class Positional(ClassifierModule):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, depth=10, **kwargs)


class OwnNames(ClassifierModule):
    def __init__(self, model, **arguments):
        super().__init__({"small": network}[model](), **arguments)


@pytest.mark.parametrize(
    ("kind", "args"),
    [(FixedName, []), (WithExtra, []), (Positional, ["densenet", 3]), (OwnNames, ["small"])],
)
def test_a_subclass_that_fixes_some_arguments_opens_again(kind, args):
    module = kind(*args, lr=0.02, class_weights=np.arange(1, 4))
    for _ in range(2):
        assert fit_and_save(module)["initial_lr"] == 0.02
        opened = kind.load_from_checkpoint("a.ckpt")
        assert_same(opened.state_dict(), module.state_dict(), rtol=0, atol=0)
        assert opened.class_weights.tolist() == [1, 2, 3]
        module = opened


def test_a_forwarded_transform_comes_back_from_the_description():
    fit_and_save(FixedName(transform=CIFAR, classes=["a", "b", "c"]))
    spec = FixedName.load_from_checkpoint("a.ckpt").spec
    assert (spec.transform, spec.classes, spec.assumed) == (CIFAR, ("a", "b", "c"), False)


def test_a_saved_argument_runs_no_code_that_it_names():
    class Named(ClassifierModule):
        def __init__(self, arch):
            super().__init__(arch, 3, depth=10)

    fit_and_save(Named("densenet"))
    Path("trap.py").write_text("raise SystemExit")
    content = torch.load("a.ckpt")
    content["constructor_call"]["arguments"] = [("arch", "trap.py:build")]
    torch.save(content, "a.ckpt")
    with pytest.raises(InputError, match="give arch= again"):
        Named.load_from_checkpoint("a.ckpt")
    assert Named.load_from_checkpoint("a.ckpt", arch="densenet").spec.depth == 10


class Margin(ClassifierModule):
    def configure_loss(self):
        return F.multi_margin_loss


@pytest.mark.parametrize("is_subclass", [False, True])
def test_a_loss_that_was_not_given_again_is_not_logged(is_subclass):
    loss = F.multi_margin_loss
    module = Margin(network()) if is_subclass else ClassifierModule(network(), loss=loss)
    fit_and_save(module)
    (expected,) = trainer().test(Plain(module.model, loss), BATCHES, verbose=False)

    def tested(kind, **arguments):
        opened = kind.load_from_checkpoint("a.ckpt", model=network(), **arguments)
        return trainer().test(opened, BATCHES, verbose=False)[0]

    assert tested(ClassifierModule) == pytest.approx({"test/accuracy": expected["test/accuracy"]})
    assert tested(ClassifierModule, loss=loss) == pytest.approx(expected)
    assert tested(Margin) == pytest.approx(expected)
