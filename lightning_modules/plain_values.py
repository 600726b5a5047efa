"""Helpers for plain values, which a checkpoint can store and load without running any code."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

_SCALARS = (type(None), bool, int, float, complex, str, bytes)
_PYTORCH_VALUES = (torch.Tensor, torch.nn.Parameter, torch.Size, torch.dtype, torch.device)
_COLLECTIONS = (list, tuple, set)
_MAPPINGS = (dict, OrderedDict)


def plain_items(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of the dict with only the values that a checkpoint can store safely.

    NumPy scalars are converted to Python numbers.
    """
    return {name: _copied(value) for name, value in values.items() if is_plain(value)}


def is_plain(value: Any) -> bool:
    """Return whether a value can be loaded from a checkpoint without running code.

    This is true of numbers, strings and tensors, and of built-in containers that hold them. The
    type must match exactly: a subclass, such as a named tuple, does not count.
    """
    if isinstance(value, np.generic):
        return type(value.item()) in _SCALARS
    if type(value) in _COLLECTIONS:
        return all(map(is_plain, value))
    if type(value) in _MAPPINGS:
        return all(map(is_plain, value.items()))
    return type(value) in (*_SCALARS, *_PYTORCH_VALUES)


def differ(first: Any, second: Any) -> bool:
    """Return whether two hyperparameter values differ. Unlike `!=`, this handles arrays and NaN."""
    return repr(_copied(first)) != repr(_copied(second))


def _copied(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if type(value) in _COLLECTIONS:
        return type(value)(map(_copied, value))
    if type(value) in _MAPPINGS:
        return type(value)(map(_copied, value.items()))
    return value
