"""The base class of all detectors, and the registry that finds a detector by its name.

This module also re-exports the types that the file of a detection method needs.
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
    """The error raised when a detector cannot work with this kind of model."""


class Detector(nn.Module):
    """The base class of OOD detectors, which score in-distribution images higher than others.

    To add a detector, subclass this class and decorate the subclass with `register`. The
    constructor's arguments are the detector's settings. Store each in an attribute of the same
    name.

    Attributes:
        head: The model's last layer. It has a `bias`, and a `weight` of shape (classes, features).

    Examples:
        >>> @protomask.register("length")
        ... class Length(protomask.Detector):
        ...     needs = ()
        ...     def forward(self, features):
        ...         return features.pooled.norm(dim=1)
        >>> protomask.fit("weights.ckpt", "pets/train", "length").detector
        'length'
    """

    #: The names of the statistics that `fit` reads, and of the optional fields of `Features` that
    #: `forward` reads. Only these are computed, so a shorter list is faster.
    needs: Collection[str] = KINDS
    #: The entries of `needs` that are optional. The detector still runs on a model that lacks them.
    can_do_without: Collection[str] = ()
    #: Whether the detector uses `head` or its weights. If so, the model's head must be linear.
    reads_head: bool = True
    #: Whether the score changes when the same constant is added to all logits.
    reads_level: bool = False
    #: Whether the detector scores each patch of an image, and so can give an anomaly map.
    has_maps: bool = False
    #: The distribution of the scores of in-distribution images. It decides how calibration finds
    #: images that do not belong. With `long_tailed`, a valid image may score far below the rest, so
    #: only images whose pixels are blank or noise are left out.
    score_spread: Literal["long_tailed", "short_tailed", "log_normal"] = "long_tailed"
    head: Head

    def fit(self, statistics: Statistics) -> None:
        """Fit the detector to the training statistics. Store each fitted tensor with `keep`."""

    def forward(self, features: Features) -> Tensor:
        """Return one score per image. A higher score means more likely in-distribution."""
        raise NotImplementedError

    def score_images(self, images: Tensor, features: Features, model: ModelAccess) -> Tensor:
        """Return one score per image, with access to the images and to the model.

        Override this method instead of `forward` if the detector has to run the model again.

        Args:
            images: The batch, normalised as the model takes it.
            features: The features and logits that the model has computed for these images.
            model: The classifier, which the detector may run again, such as on perturbed images.
        """
        return self(features)

    @property
    def reads_images(self) -> bool:
        """Whether the detector needs the images, so that cached features are not enough."""
        return type(self).score_images is not Detector.score_images

    def scores_and_maps(self, features: Features) -> tuple[Tensor, Tensor | None]:
        """Return one score per image, and the anomaly maps (None if the detector has none)."""
        return self(features), None

    def keep(self, dtype: torch.dtype = torch.float32, /, **tensors: Tensor) -> None:
        """Store fitted tensors as buffers, so that they are saved and moved with the detector.

        Each keyword becomes the name of an attribute. Floating-point tensors are converted to
        `dtype`.
        """
        for name, tensor in tensors.items():
            kind = dtype if tensor.is_floating_point() else tensor.dtype
            copied = tensor.detach().to(self.head.weight.device, kind, copy=True)
            self.register_buffer(name, copied.contiguous())

    # This override lets the type checker accept buffers, which have no declared type.
    def __getattr__(self, name: str) -> Any:
        return super().__getattr__(name)


Kind = TypeVar("Kind", bound=type[Detector])
#: All registered detector classes, by name. The command line, guards, docs and tests all read this.
DETECTORS: dict[str, type[Detector]] = {}


def register(name: str) -> Callable[[Kind], Kind]:
    """Return a class decorator that registers a `Detector` subclass under a name.

    Functions such as `protomask.fit` then accept that name as a detector. To use the name on the
    command line too, pass the Python file that defines the class to `--plugin`.

    Args:
        name: The detector's name, which consists of lower-case letters, digits and underscores.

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
        # A module may register a name again, which happens when a notebook cell is run twice.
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
    """Check that the detector setting `name` is above 0 or is None, and return its `value`.

    None means that the detector will choose the value during fitting.
    """
    if value is not None and not value > 0:
        raise InputError(f"{name} must be above 0, not {value}")
    return value
