"""Creating a detector from its name and settings, and reading those back from a detector."""

import inspect
import re
from collections.abc import Mapping
from typing import Any, Literal, get_args, get_origin, get_type_hints

import numpy as np

from protomask.detectors.base import DETECTORS, Detector
from protomask.detectors.seeding import seeded
from protomask.errors import InputError, explained, unknown
from protomask.log import log


def create(name: str, settings: Mapping[str, Any] | None = None, seed: int = 0) -> Detector:
    """Create an unfitted detector from its registered name and its settings.

    Settings may be strings from a command line. They are converted to the constructor's types.
    """
    if name not in DETECTORS:
        advice = "A detector of your own must be registered first: give its file with --plugin."
        raise InputError(f"{unknown('detector', name, DETECTORS)} {advice}")
    kind = DETECTORS[name]
    given = dict(settings or {})
    hints = get_type_hints(kind.__init__)
    valid = parameters_of(name)
    for key in given:
        if key not in valid:
            raise unknown(f"setting of {name}", key, valid)
    required = [key for key, parameter in valid.items() if parameter.default is parameter.empty]
    missing = [key for key in required if key not in given]
    if missing:
        raise InputError(f"The detector {name} needs the setting {missing[0]}.")
    try:
        for key, value in given.items():
            by_default = type(valid[key].default) if isinstance(value, str) else None
            given[key] = typed(key, value, hints.get(key, by_default))
        with seeded(seed):
            detector = kind(**given)
    except InputError as error:
        raise InputError(f"In {name}, {str(error).rstrip('.')}.") from None
    detector.__dict__["_created"] = (name, given, seed)
    return detector


def name_of(detector: Detector) -> str:
    return detector.__dict__["_created"][0]


def seed_of(detector: Detector) -> int:
    """Return the random seed that the detector was created with, which also seeds its fit."""
    return detector.__dict__["_created"][2]


def settings_of(detector: Detector) -> dict[str, Any]:
    """Return the detector's current settings by name, including values chosen during fitting."""
    settings = dict(detector.__dict__["_created"][1])
    for key in parameters_of(name_of(detector)):
        if isinstance(value := getattr(detector, key, None), bool | int | float | str):
            settings[key] = value
    return settings


def plain_attributes(detector: Detector) -> dict[str, Any]:
    """Return the scalar attributes of a user-defined detector, so that they can be saved with it.

    An example is a number that the detector's `fit` has set. For a built-in detector, the result is
    an empty dict.
    """
    return {
        name: np.asarray(value).item()
        for name, value in vars(detector).items()
        if is_plugin(detector) and np.isscalar(value) and name != "training"
    }


def is_plugin(detector: Detector) -> bool:
    return not type(detector).__module__.startswith("protomask.")


def parameters_of(name: str) -> dict[str, inspect.Parameter]:
    parameters = list(inspect.signature(DETECTORS[name].__init__).parameters.values())[1:]
    return {p.name: p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}


def takes_a_list(name: str, key: str) -> bool:
    """Return whether the constructor argument `key` of the detector `name` takes a list.

    Callers use this to interpret a value such as `[30,60]`. If the argument takes a list, that is
    one value. If it takes a single number, the user wants a grid search over 30 and 60.
    """
    parameter = name in DETECTORS and parameters_of(name).get(key)
    return bool(re.search(r"[=:] ?[\[(]|:.*([Ll]ist|[Tt]uple|Sequence)", str(parameter)))


def typed(key: str, value: Any, hint: Any) -> Any:
    """Convert the value of the setting `key` to the type `hint`, or raise an error."""
    kinds, text = (hint, *get_args(hint)), str(value).lower()
    if isinstance(value, list | tuple):
        return value
    if type(None) in kinds and text in ("none", "null"):
        return None
    if bool in kinds:
        text = {"yes": "true", "on": "true", "no": "false", "off": "false"}.get(text, text)
    if bool in kinds or get_origin(hint) is Literal:
        choices = {
            str(choice).lower(): choice
            for choice in ((True, False) if bool in kinds else kinds[1:])
        }
        if text not in choices:
            raise InputError(f"{key} is {' or '.join(choices)}, not {value!r}")
        return choices[text]
    if float not in kinds and int not in kinds:
        return value
    with explained(f"{key} is a {'' if float in kinds else 'whole '}number", ValueError):
        number = float(text)
        if np.isnan(number) or not (float in kinds or number.is_integer()):
            raise ValueError(f"not {value}")
    return number if float in kinds else int(number)


def log_settings(detectors: Mapping[str, Detector]) -> None:
    for label, detector in detectors.items():
        words = [
            f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in settings_of(detector).items()
        ]
        if words:
            log(f"Settings of {label}: {' '.join(words)}")
