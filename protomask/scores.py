"""Checking a set's scores before anything is concluded from them."""

from typing import Any

import numpy as np
from torch import Tensor

from protomask.errors import InputError, reason


def as_scores(scores: Any, owner: str) -> np.ndarray:
    if isinstance(scores, Tensor):
        scores = scores.detach().cpu().double().numpy()
    try:
        values = np.asarray(scores, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{owner} must have numbers as scores: {reason(error)}.") from None
    if values.size == 0:
        raise InputError(f"{owner} is empty.")
    if values.size != max(values.shape, default=1):
        raise InputError(f"{owner} must have one score an image, not the shape {values.shape}.")
    if len(bad := np.flatnonzero(np.isnan(values))):
        raise InputError(f"{owner} has {len(bad)} NaN among its scores, first at index {bad[0]}.")
    return values.ravel()
