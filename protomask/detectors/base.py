"""What every detector is: settings in, buffers fitted, one score an image out.

A method's file takes all that it needs from here.
"""

import re
from collections.abc import Callable, Collection
from typing import Any, Literal, TypeVar

import torch
from torch import Tensor, nn

from protomask.detectors.fitting.statistics import KINDS, Statistics
from protomask.detectors.model_access import ModelAccess
from protomask.errors import InputError
from protomask.models.extraction.features import Features
from protomask.models.extraction.heads import Head

__all__ = [
    "DETECTORS",
    "Detector",
    "Features",
    "ModelAccess",
    "Statistics",
    "UnsuitedModelError",
    "register",
]


class UnsuitedModelError(InputError):
    """The detector is not defined for this kind of model."""


class Detector(nn.Module):
    """Subclass this, and `register` the subclass.

    The constructor's arguments are the settings; keep each in an attribute of the same name.

    Attributes:
        head: The model's last layer, with `weight` (C x L) and `bias`.

    Examples:
        >>> @protomask.register("length")
        ... class Length(protomask.Detector):
        ...     needs = ()
        ...     def forward(self, features):
        ...         return features.pooled.norm(dim=1)
        >>> protomask.fit("weights.ckpt", "pets/train", "length").detector
        'length'
    """

    #: The statistics that `fit` reads and the extras that `forward` reads. Fewer cost less.
    needs: Collection[str] = KINDS
    #: The extras among those that it goes without, on a model that lacks them.
    can_do_without: Collection[str] = ()
    #: Whether it uses `head` or its weights, which a model with another kind of head lacks.
    reads_head: bool = True
    reads_level: bool = False
    #: Whether it scores each patch of an image, and so has an anomaly map.
    has_maps: bool = False
    #: How the scores of good images are spread, which decides how junk among them is found. Under
    #: `long_tailed`, good images too may lie beyond a wide gap, so only their pixels can tell.
    score_spread: Literal["long_tailed", "short_tailed", "log_normal"] = "long_tailed"
    head: Head

    def fit(self, statistics: Statistics) -> None:
        """Learn from the training set, and store every tensor with `keep`."""

    def forward(self, features: Features) -> Tensor:
        """One score an image, higher for in-distribution input."""
        raise NotImplementedError

    def score_images(self, images: Tensor, features: Features, model: ModelAccess) -> Tensor:
        """Return one score for each image. Override this, not `forward`, to run the model again.

        Args:
            images: The batch, normalised as the model takes it.
            features: The features of those images.
            model: The classifier.
        """
        return self(features)

    @property
    def reads_images(self) -> bool:
        """Whether the detector needs the images, so that cached features are not enough."""
        return type(self).score_images is not Detector.score_images

    def scores_and_maps(self, features: Features) -> tuple[Tensor, Tensor | None]:
        """Return the scores, and the anomaly maps behind them if this detector has any."""
        return self(features), None

    def keep(self, dtype: torch.dtype = torch.float32, /, **tensors: Tensor) -> None:
        """Store fitted state as buffers, so that it is saved, moved and exported."""
        for name, tensor in tensors.items():
            kind = dtype if tensor.is_floating_point() else tensor.dtype
            copied = tensor.detach().to(self.head.weight.device, kind, copy=True)
            self.register_buffer(name, copied.contiguous())

    def __getattr__(self, name: str) -> Any:  # buffers have no declared type
        return super().__getattr__(name)


Kind = TypeVar("Kind", bound=type[Detector])
#: The one list of detectors, which feeds the command line, guards, the docs and the tests.
DETECTORS: dict[str, type[Detector]] = {}


def register(name: str) -> Callable[[Kind], Kind]:
    """Make a `Detector` available by name, in Python and, with `--plugin`, in the commands.

    Args:
        name: Lower case, digits and `_`.

    Returns:
        A class decorator.

    Examples:
        >>> @protomask.register("top_logit")
        ... class TopLogit(protomask.Detector):
        ...     def forward(self, features):
        ...         return features.logits.amax(dim=1)
    """

    def add(kind: Kind) -> Kind:
        if not re.fullmatch(r"[a-z][a-z0-9_]*", name) or name in ("all", "paper"):
            raise InputError(f"'{name}' cannot name a detector; use lower case, digits and _.")
        if not (isinstance(kind, type) and issubclass(kind, Detector)):
            raise InputError(f"'{name}' must be a subclass of protomask.Detector.")
        # The same class may come again, as when a notebook's cell is run twice.
        if name in DETECTORS and DETECTORS[name].__module__ != kind.__module__:
            raise InputError(f"There is a detector named '{name}' already.")
        DETECTORS[name] = kind
        return kind

    return add


def percent(name: str, value: float) -> float:
    if not 0 <= value <= 100:
        raise InputError(f"{name} is a percentile from 0 to 100, not {value}")
    return value


def positive(name: str, value: Any) -> Any:
    """None, which stands for a fitted default, passes."""
    if value is not None and not value > 0:
        raise InputError(f"{name} must be above 0, not {value}")
    return value
