"""Metadata about a guard: the images that it was fitted on, its model, and its file."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from torch import Tensor

from protomask.data.fingerprints import bytes_tensor, tensors_fingerprint
from protomask.data.image_set import ImageSet
from protomask.data.sets import Selection
from protomask.guard.neighbours import TrainingPreviews
from protomask.models.backbones import ModelSpec


@dataclass(frozen=True)
class InputForm:
    """The shape and value range of the training images, which new input is checked against."""

    #: The shape of one image, as the model takes it.
    shape: tuple[int, ...]
    #: Whether the images had both negative and positive values, as normalised images do.
    is_signed: bool = False
    #: Whether the images had different sizes. If so, only the number of channels is fixed.
    has_any_size: bool = False


@dataclass(frozen=True, eq=False)
class Provenance:
    """Metadata about a guard: its training images, its classes, its model and its file."""

    input_form: InputForm
    #: The number of the model's outputs, and their names if those are known.
    class_count: int
    classes: tuple[str, ...] | None
    #: A 64-bit hash of each image that the detector was fitted on.
    fitted_on: Tensor
    #: A summary of the training features, to which calibration images are compared.
    profile: Tensor | None = None
    #: Whether the predicted class is meaningful. It is False for a guard that was learnt from one
    #: class, or without labels.
    has_classes: bool = True
    #: The description of the model, if it came from a checkpoint.
    spec: ModelSpec | None = None
    #: The OOD examples that the user gave for learning: their `features`, their hashes
    #: (`fingerprints`), and whether each was rejected (`caught`). From format version 5 on, this
    #: also holds their cross-validated `scores` and their `predicted` classes.
    examples: Mapping[str, Tensor] = field(default_factory=dict)
    #: The training images that `Guard.nearest` shows.
    previews: TrainingPreviews | None = None
    #: The file that the guard was read from.
    path: Path | None = None
    #: Whether saving the guard includes the model's weights by default.
    holds_weights: bool = False

    # The remaining fields are not saved.

    #: The settings for finding the model's datasets and for reading images.
    selection: Selection = field(default_factory=Selection)
    #: The training set. Calibration checks that its own images do not leak from this set.
    training_images: ImageSet | None = None
    #: The training features and labels, for the same check. They are dropped after calibration.
    training_rows: tuple[Tensor, Tensor] | None = None

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The class names. If they are unknown, the names are "0", "1" and so on."""
        return self.classes or tuple(map(str, range(self.class_count)))

    @property
    def owner_mark(self) -> str:
        """A hash that links a guard to the separate file that holds its training thumbnails.

        The hash is saved in that file, so a file that belongs to another guard can be recognised.
        It is computed from the training images, their feature statistics and the class names.
        """
        names = bytes_tensor(json.dumps(self.classes).encode())
        profile = [] if self.profile is None else [self.profile]
        return tensors_fingerprint([self.fitted_on, *profile, names])
