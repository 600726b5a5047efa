"""Validate the arguments of `train`, and fill in defaults that depend on other arguments."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from datamodules.augmentation import check_augment
from lightning_modules.losses import check_outliers, loss_named
from lightning_modules.trainer.settings import holds_object, plain_setting
from lightning_modules.training.record import RECIPE, Record, as_plain
from lightning_modules.training.settings import Settings
from protomask.data.preprocessing.pipelines import as_transform
from protomask.errors import InputError, check_counts, option
from protomask.models.loading.overrides import no_size

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_SGD_RATE = 0.1
_ADAM_RATE = 1e-3
_WIDE_RESNET_DEPTH = 28
#: These keywords of `train` control the call itself, and are not recorded as settings of the run.
_ABOUT_THE_CALL = ("printer", "given", "from_files")


def noting_given(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """A decorator that tells a function which keyword arguments its caller passed explicitly.

    Their names are passed as the extra argument `given`. For example, `f(epochs=100)` becomes
    `f(epochs=100, given=["epochs"])`. The function can then tell an explicit `epochs=100` from a
    default of 100. If the caller passes `given` itself, it is left unchanged.
    """

    @wraps(function)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        if keywords.get("given") is None:
            keywords["given"] = list(keywords)
        return function(*arguments, **keywords)

    return call


def settings_from(keywords: Mapping[str, Any]) -> Settings:
    """Validate the keyword arguments of `train`, and return them as a `Settings` object.

    Each argument that will have no effect on the run gets a warning.
    """
    given = frozenset(keywords["given"])
    typed = given.difference(keywords["from_files"])
    values = _plain_values(keywords)
    _check_ranges(values)
    values["epochs"] = _epochs(values)
    values["depth"] = _depth(values, given)
    values["lr"] = _learning_rate(values, given, typed)

    settings = Settings.of(values, Record.of(values, given, typed))
    _check_combinations(settings)
    _warn_of_unused(settings)
    return settings


def _plain_values(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Convert the arguments of `train` to strings, numbers, lists and dicts that YAML can store.

    Only the `trainer` argument may hold other Python objects, such as callbacks. In any other
    argument, such an object raises an error.
    """
    values = {name: value for name, value in keywords.items() if name not in _ABOUT_THE_CALL}
    values["trainer"] = values["trainer"] or {}
    values["transform"] = _transform_changes(values["transform"])
    values = as_plain(values)
    for name in ("ood", "unknown"):
        if not isinstance(values[name], list):
            values[name] = [] if values[name] is None else [values[name]]

    for name, value in values.items():
        if name != "trainer" and holds_object(value):
            raise InputError(
                f"{option(name)} takes only what recipe.yaml can hold: text, paths and numbers. "
                "To train with objects of your own, use ClassifierModule under a Trainer."
            )
    for name in ("train", "val", "outliers", "classes", "groups"):
        if not isinstance(values[name], str | None):
            raise InputError(f"{option(name)} takes one name or path, not {values[name]!r}.")
    values["unknown"] = [str(name) for name in values["unknown"]]
    return values


def _transform_changes(transform: Any) -> Mapping[str, Any]:
    if transform is None or isinstance(transform, Mapping):
        return transform or {}
    return asdict(as_transform(transform, no_size))  # type: ignore[arg-type]


def _check_ranges(values: Mapping[str, Any]) -> None:
    check_counts(0, seed=values["seed"], workers=values["workers"])
    check_counts(1, epochs=values["epochs"], outlier_batch_size=values["outlier_batch_size"])
    check_counts(2, batch_size=values["batch_size"], limit=values["limit"])
    for name in ("lr", "momentum", "weight_decay", "held_out"):
        value = values[name]
        if not (isinstance(value, int | float) and value >= 0):
            raise InputError(f"{option(name)} takes a number of at least 0, not {value!r}.")
    if values["held_out"] >= 1:
        raise InputError(f"{option('held_out')} takes a share from 0 to below 1.")


def _epochs(values: Mapping[str, Any]) -> int:
    """Return the number of epochs to train. The Trainer's `max_epochs` overrides `epochs`."""
    epochs = plain_setting("max_epochs", values["trainer"].get("max_epochs", values["epochs"]))
    check_counts(1, max_epochs=epochs or 0)
    return epochs


def _depth(values: Mapping[str, Any], given: Collection[str]) -> int:
    if values["arch"] == "wideresnet" and "depth" not in given:
        return _WIDE_RESNET_DEPTH
    return values["depth"]


def _learning_rate(
    values: Mapping[str, Any], given: Collection[str], typed: Collection[str]
) -> float:
    """Return the initial learning rate, which by default is 0.1 for SGD and 0.001 for Adam.

    Args:
        values: All training settings by name, with the defaults filled in.
        given: The names of the settings that the user chose, directly or in a settings file.
        typed: The names of the settings that the user passed directly, as a keyword or a flag.
    """
    # If the optimiser overrides a settings file, the file's learning rate was not meant for it.
    chosen_for_optimizer = typed if "optimizer" in typed else given
    # For example, with `lr: 0.1` in the file and `--optimizer adam`, the rate becomes 0.001.
    is_sgds_default = values["lr"] == _SGD_RATE and "lr" not in chosen_for_optimizer
    if values["optimizer"] in ("adam", "adamw") and is_sgds_default:
        return _ADAM_RATE
    return values["lr"]


def _check_combinations(settings: Settings) -> None:
    model = settings.model
    if model.fits_head and model.arch and not model.is_pretrained:
        raise InputError(
            f"A frozen {option('arch')} needs its pretrained weights: "
            f"{option('ckpt')} or {option('weights')}."
        )
    loss_named(settings.steps.loss)  # This refuses a misspelt loss before any image is read.
    check_augment(settings.steps.augment)
    check_outliers(settings.steps.loss, bool(settings.data.outliers))


def _warn_of_unused(settings: Settings) -> None:
    data, model = settings.data, settings.model
    unused = settings.record.warn_unused
    is_new_model = not (model.is_pretrained or model.fits_head)
    if not is_new_model or model.arch not in ("densenet", "wideresnet"):
        unused(f"only a new {option('arch')} densenet or wideresnet has a depth to choose", "depth")
    if is_new_model:
        unused(f"there is no {option('ckpt')}", "entry")
    if data.val:
        unused(f"{option('val')} gives the held-out images", "held_out")
    if not (data.val or data.held_out):
        unused("nothing is held out", "groups")
    if not model.takes_steps:
        of_steps = {*RECIPE, "outliers", "ood", "compile", "resume"} - {"batch_size"}
        unused(
            "only a head on frozen features is fitted, without training steps", *sorted(of_steps)
        )
    if settings.steps.scheduler != "multistep":
        unused("only the multistep scheduler has milestones", "milestones")
    if not data.outliers:
        unused(f"there are no {option('outliers')}", "outlier_batch_size")
    unused("training uses the model's own output, so it needs no layer's name", "head")
