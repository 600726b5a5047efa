"""`lightning_modules.train`, against the command that calls it."""

import inspect
import shutil
import warnings
from pathlib import Path

import pytest
import torch
import yaml
from lightning import Callback
from lightning.pytorch.callbacks import EMAWeightAveraging, LearningRateMonitor
from lightning.pytorch.loggers import CSVLogger

from lightning_modules import train
from protomask import InputError, ProtomaskWarning, Transform
from tests.helpers import finish, read_csv
from tests.protomask_cli.training_runs import TINY, weights

CPU = {"accelerator": "cpu"}
SMALL = {"arch": "densenet", "depth": 10, "epochs": 2, "batch_size": 30}
SMALL_FLAGS = [*TINY, "--epochs", 2, "--batch-size", 30]


def assert_same_weights(first, second):
    torch.testing.assert_close(weights(first), weights(second), rtol=0, atol=0)


def recipe_file(folder):
    return yaml.safe_load(Path(folder, "recipe.yaml").read_text())


def recorded_recipe(path):
    return torch.load(path, weights_only=True)["protomask"]["recipe"]


def test_the_keywords_are_the_commands_flags_with_their_defaults(cli):
    flags = yaml.safe_load(cli("train", "--print-config").out)
    parameters = inspect.signature(train).parameters
    assert list(parameters) == [*flags, "printer", "given", "from_files"]
    for name in flags.keys() - {"train"}:
        default = parameters[name].default
        if isinstance(default, tuple):
            default = list(default)
        assert flags[name] == default or (flags[name], default) == ({}, None), name


def test_python_and_the_command_train_the_same_weights(world, cli, capsys):
    capsys.readouterr()
    path = train(world.train, **SMALL, optimizer="adam", held_out=0.2, trainer=CPU, out="python")
    assert path == Path("python/weights.ckpt") and capsys.readouterr().out == ""

    flags = [*SMALL_FLAGS, "--optimizer", "adam", "--held-out", 0.2, "--out", "command"]
    cli("train", "--train", world.train, *flags)
    assert_same_weights("python", "command")
    assert recipe_file("python") == recipe_file("command") | {"out": "python"}
    assert recipe_file("python")["lr"] == 0.001
    assert recorded_recipe(path) == recorded_recipe("command/weights.ckpt")


def test_python_and_the_command_fine_tune_the_same_weights(world, cli):
    lines = []
    steps = {"epochs": 1, "lr": 0.001, "trainer": CPU}
    train(world.train, ckpt=world.ckpt, unfreeze=True, **steps, out="run", printer=lines.append)
    shutil.move("run", "python")

    flags = ["--ckpt", world.ckpt, "--unfreeze", "--epochs", 1, "--lr", 0.001, "--out", "run"]
    printed = cli("train", "--train", world.train, *flags, "--trainer.accelerator", "cpu").out
    assert_same_weights("python", "run")
    assert lines[-2].startswith("Kept the") and lines[-2:] == printed.splitlines()[-2:]


def test_the_command_and_python_both_resume_a_run_that_python_began(world, cli):
    transform = Transform(size=16, mean=(0.5, 0.5, 0.5), std=(0.2, 0.2, 0.2))
    settings = SMALL | {"transform": transform, "val": world.folder / "id.npz"}
    train(world.train, **settings, trainer=CPU, out="straight")
    train(world.train, **settings, trainer=CPU | {"max_steps": 4}, out="stopped")
    shutil.copytree("stopped", "copy")

    flags = ["--config", "stopped/recipe.yaml", "--resume", "--trainer.max_steps", -1]
    assert "Resuming" in cli("train", *flags).out
    assert_same_weights("stopped", "straight")

    lines = []
    changes = {"resume": True, "out": "copy", "trainer": CPU}
    train(**recipe_file("copy") | changes, from_files=recipe_file("copy"), printer=lines.append)
    assert lines[0].startswith("Resuming")
    assert_same_weights("copy", "straight")


def test_a_resumed_run_tells_a_default_that_is_given_from_one_that_is_left_out(world):
    settings = SMALL | {"out": "run", "trainer": CPU | {"max_steps": 1}}
    train(world.train, **settings, momentum=0.5)
    with pytest.raises(InputError, match=r"began with momentum=0\.5"):
        train(world.train, **settings, resume=True)
    with pytest.warns(ProtomaskWarning, match="other settings than it began with: momentum"):
        train(world.train, **settings, resume=True, momentum=0.9)


class CountSteps(Callback):
    steps = 0

    def on_train_batch_end(self, *arguments):
        self.steps += 1


def test_the_trainer_takes_objects_beside_plain_settings(world, cli):
    counter = CountSteps()
    monitor = {"class_path": "LearningRateMonitor"}
    trainer = CPU | {"callbacks": (counter, monitor), "logger": CSVLogger("logs")}
    with warnings.catch_warnings():
        warnings.simplefilter("error", ProtomaskWarning)
        path = train(world.train, **SMALL, trainer=trainer | {"log_every_n_steps": 1}, out="run")
    assert counter.steps == 6
    assert "lr-SGD" in read_csv("logs/lightning_logs/version_0/metrics.csv")[0]
    assert recorded_recipe(path) is None  # The user's callback may have changed the training.

    assert recipe_file("run")["trainer"] == CPU | {"callbacks": [monitor], "log_every_n_steps": 1}
    assert "Python objects as: callbacks, logger" in Path("run/recipe.yaml").read_text()
    assert "Resuming" in cli("train", "--config", "run/recipe.yaml", "--resume").out


def test_a_callback_object_trains_like_its_plain_form(world):
    plain = {"class_path": "EMAWeightAveraging", "init_args": {"decay": 0.5}}
    train(world.train, **SMALL, trainer=CPU | {"callbacks": plain}, out="plain")
    averaging = EMAWeightAveraging(decay=0.5)
    train(world.train, **SMALL, trainer=CPU | {"callbacks": averaging}, out="object")
    assert_same_weights("object", "plain")


def test_a_callback_object_that_only_watches_keeps_the_recorded_recipe(world):
    bare = train(world.train, **SMALL, trainer=CPU, out="bare")
    watched = train(world.train, **SMALL, trainer=CPU | {"callbacks": LearningRateMonitor()})
    assert watched == Path("checkpoints/train_densenet10/weights.ckpt")
    assert recorded_recipe(watched) == recorded_recipe(bare) is not None


def test_a_path_is_not_a_catalogue_name(world):
    shutil.copytree(world.train, "cifar10")
    train(Path("cifar10"), **SMALL, download=False, trainer=CPU, out="run")
    assert Path(recipe_file("run")["train"]) == Path("cifar10")
    assert recipe_file("run")["train"] != "cifar10"


def test_an_unused_keyword_is_named(world):
    with pytest.warns(ProtomaskWarning, match="epochs= is not used"):
        train(world.train, ckpt=world.ckpt, frozen=True, epochs=3, trainer=CPU, out="run")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"batch_size": 1}, "at least 2"),
        ({"lr": -1}, "lr= takes a number of at least 0"),
        ({"held_out": 1}, "below 1"),
        ({"optimizer": "adamm"}, "Did you mean"),
        ({"loss": torch.nn.CrossEntropyLoss()}, "use ClassifierModule"),
        ({"classes": ["a", "b"]}, "classes= takes one name or path"),
        ({"trainer": {"devics": 1}}, "Did you mean 'devices'"),
        ({"frozen": True}, "ckpt= or weights="),
    ],
)
def test_a_wrong_keyword_is_refused_before_anything_is_written(keywords, message, world):
    with pytest.raises(InputError, match=message):
        train(world.train, **SMALL | keywords, out="run")
    assert not Path("run").exists()


def test_the_modules_do_not_import_our_datamodules():
    code = """
import sys
from lightning_modules import ClassifierModule, OODCallback, OODModule
print("datamodules" in sys.modules)
"""
    assert finish("-c", code).strip() == "False"
