"""From a detector's name and settings to an instance, and back."""

import inspect
import math
import re
from collections.abc import Mapping
from typing import Any, Literal, get_args, get_origin, get_type_hints

import numpy as np

from protomask.detectors.base import DETECTORS, Detector
from protomask.errors import InputError, unknown
from protomask.log import log


def canonical(name: object) -> str:
    """The registered name, for any spelling such as `DICE+ReAct`."""
    key = re.sub(r"[-+ ]", "_", str(name).strip().lower().replace("++", "_pp"))
    if key not in DETECTORS:
        raise unknown("detector", name, DETECTORS)
    return key


def create(name: str, settings: Mapping[str, Any] | None = None) -> Detector:
    """An unfitted detector. Settings may be text, as they come from a command line."""
    name = canonical(name)
    kind = DETECTORS[name]
    hints, valid = get_type_hints(kind.__init__), _parameters(kind)
    given = {}
    for key, value in (settings or {}).items():
        key = (
            key
            if key in valid
            else {v.lower(): v for v in valid}.get(str(key).strip().lower(), key)
        )
        if key not in valid:
            raise unknown(f"setting of {name}", key, valid)
        given[key] = value
    if missing := [key for key, p in valid.items() if p.default is p.empty and key not in given]:
        raise InputError(f"The detector {name} needs the setting {missing[0]}.")
    try:
        given = {key: _typed(key, value, hints.get(key)) for key, value in given.items()}
        detector = kind(**given)
    except InputError as error:
        raise InputError(f"In {name}, {str(error).rstrip('.')}.") from None
    detector.__dict__["_created"] = (name, given)
    return detector


def name_of(detector: Detector) -> str:
    return detector.__dict__["_created"][0]


def settings_of(detector: Detector) -> dict[str, Any]:
    """The settings in force, with the defaults that fitting chose."""
    settings = dict(detector.__dict__["_created"][1])
    for key in _parameters(type(detector)):
        if isinstance(value := getattr(detector, key, None), bool | int | float | str):
            settings[key] = value
    return settings


def plain_attributes(detector: Detector) -> dict[str, Any]:
    """Such as a number that a user's `fit` has set. A guard's file keeps them."""
    values = {k: v.item() if isinstance(v, np.generic) else v for k, v in vars(detector).items()}
    plain = {
        k: v for k, v in values.items() if isinstance(v, int | float | str) and k != "training"
    }
    return plain if is_plugin(detector) else {}


def is_plugin(detector: Detector) -> bool:
    return not type(detector).__module__.startswith("protomask.")


def setting_names(name: str) -> set[str]:
    return set(_parameters(DETECTORS[canonical(name)]))


def _parameters(kind: type[Detector]) -> dict[str, inspect.Parameter]:
    parameters = list(inspect.signature(kind.__init__).parameters.values())[1:]
    return {p.name: p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}


def _typed(key: str, value: Any, hint: Any) -> Any:
    kinds, text = (hint, *get_args(hint)), str(value).strip().lower()
    if get_origin(hint) is Literal:
        if text not in map(str, get_args(hint)):
            raise unknown(key, value, map(str, get_args(hint)))
        return next(choice for choice in get_args(hint) if str(choice) == text)
    if type(None) in kinds and text in ("none", "null", "auto"):
        return None
    if bool in kinds:
        if text not in ("true", "false"):
            raise InputError(f"{key} is true or false, not {value!r}")
        return text == "true"
    if float in kinds or int in kinds:
        try:
            number = float(text.replace(".inf", "inf"))
        except ValueError:
            number = math.nan
        fits = float in kinds or number.is_integer()
        if math.isnan(number) or not fits:
            wanted = "number" if float in kinds else "whole number"
            raise InputError(f"{key} is a {wanted}, not {value!r}")
        return number if float in kinds else int(number)
    return value


def log_settings(detectors: Mapping[str, Detector]) -> None:
    for label, detector in detectors.items():
        words = [
            f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in settings_of(detector).items()
        ]
        if words:
            log(f"Settings of {label}: {' '.join(words)}")
