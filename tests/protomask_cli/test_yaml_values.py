"""A setting means what was typed, in a flag, in a file, and in a file that a run has written."""

import inspect
from pathlib import Path

import pytest
from lightning.pytorch import callbacks, loggers, profilers
from lightning.pytorch.callbacks import Timer

from lightning_modules.trainer.settings import plain_setting, trainer_arguments
from protomask import InputError
from protomask.detectors.registry import settings_of, typed
from protomask.detectors.specs import choose
from protomask.reports.text import to_yaml
from protomask.settings.yaml_values import TEXT_ARGUMENTS
from protomask_cli.commands import evaluate
from tests.protomask_cli.test_settings import options

NAMES = ["010", "08", "no", "on", "true", "1e3", "1_000", "0x10", "2024.10", "2024-01-02", "1:30"]


def from_flag_and_file(keys, text, **keywords):
    """Return the settings from `--a.b TEXT`, having checked that files give the same."""
    flag = "--" + keys.replace("_", "-")
    found = options(flag, text, **keywords)
    lines = [f"{'  ' * depth}{key}:" for depth, key in enumerate(keys.split("."))]
    Path("typed.yaml").write_text("\n".join(lines) + f" {text}\n")
    assert options("--config", "typed.yaml", **keywords) == found
    Path("written.yaml").write_text(to_yaml(vars(found)))
    assert options("--config", "written.yaml", **keywords) == found
    return found


@pytest.mark.parametrize(
    ("text", "number"), [("010", 10), ("+010", 10), ("08", 8), ("0_10", 10), ("1_000", 1000)]
)
def test_a_whole_number_is_decimal(text, number):
    assert from_flag_and_file("trainer.max_epochs", text).trainer == {"max_epochs": number}
    assert from_flag_and_file("epochs", text).epochs == number
    assert from_flag_and_file("milestones", text).milestones == [number]
    assert from_flag_and_file("lr", text).lr == number


@pytest.mark.parametrize(("text", "number"), [("1e-3", 0.001), (".5e1", 5), ("01.5", 1.5)])
def test_a_real_number(text, number):
    assert from_flag_and_file("lr", text).lr == number
    found = from_flag_and_file("trainer.gradient_clip_val", text)
    assert found.trainer == {"gradient_clip_val": number}


@pytest.mark.parametrize("name", ["epochs", "lr", "seed", "milestones", "depth"])
def test_a_time_is_no_number(name):
    Path("a.yaml").write_text(f"{name}: 1:30")
    for arguments in ([f"--{name}", "1:30"], ["--config", "a.yaml"]):
        with pytest.raises(InputError, match=f"{name} takes"):
            options(*arguments)


def test_max_time_is_a_duration():
    found = from_flag_and_file("trainer.max_time", "1:12:00:00")
    duration = trainer_arguments(found.trainer, Path())["max_time"]
    assert Timer(duration).time_remaining() == 36 * 3600
    assert plain_setting("val_check_interval", "1:12:00:00") == "1:12:00:00"
    with pytest.raises(InputError, match="max_epochs takes a whole number"):
        plain_setting("max_epochs", "1:30")


@pytest.mark.parametrize("text", NAMES)
def test_names_and_paths_stay_text(text):
    found = from_flag_and_file("trainer.default_root_dir", text)
    assert trainer_arguments(found.trainer, Path()) == {"default_root_dir": text}
    for key in ("name", "save_dir", "version"):
        found = from_flag_and_file(f"trainer.logger.init_args.{key}", text)
        assert found.trainer == {"logger": {"init_args": {key: text}}}
    assert from_flag_and_file("out", text).out == text
    assert from_flag_and_file("unknown", text).unknown == [text]


def test_a_class_called_null_and_a_pattern_in_braces():
    Path("a.yaml").write_text("unknown: [null, 01, 001]")
    assert options("--config", "a.yaml").unknown == ["null", "01", "001"]
    assert options("--unknown", "null").unknown == ["null"]
    found = options("--trainer.callbacks.filename", "{epoch}-{step} #1")
    assert found.trainer == {"callbacks": {"filename": "{epoch}-{step} #1"}}


def test_no_is_false_where_a_switch_is_set():
    assert from_flag_and_file("trainer.logger", "no").trainer == {"logger": False}
    found = from_flag_and_file("settings.mine.step", "off", command=evaluate)
    word = found.settings["mine"]["step"]
    assert (typed("step", word, bool), typed("step", word, str)) == (False, "off")


def test_a_detectors_number_is_decimal():
    given = from_flag_and_file("settings.himplos.p", "010", command=evaluate).settings
    for choice in (choose("himplos", given), choose("himplos:p=010"), choose("himplos:p=[010]")):
        (detector,) = choice.detectors.values()
        assert settings_of(detector)["p"] == 10
    with pytest.raises(InputError, match="sets p twice"):
        choose("himplos:p=10,p=20")


@pytest.mark.parametrize(
    "kind",
    [
        loggers.CSVLogger,
        loggers.TensorBoardLogger,
        loggers.WandbLogger,
        loggers.MLFlowLogger,
        callbacks.ModelCheckpoint,
        profilers.SimpleProfiler,
    ],
)
def test_the_text_arguments_are_lightnings(kind):
    for name, parameter in inspect.signature(kind).parameters.items():
        takes_only_text = parameter.annotation in (str, str | None, str | Path, str | Path | None)
        if name not in ("mode", "version"):
            assert (name in TEXT_ARGUMENTS) == takes_only_text, name
