"""What a guard was fitted on, and where it came from."""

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
    """The form of the images that a guard was fitted on, which new images must have too."""

    #: The shape of one image, as the model takes it.
    shape: tuple[int, ...]
    #: Whether they were floats of both signs, as normalised images are.
    is_signed: bool = False
    #: Whether they had several sizes. Then only the number of channels is fixed.
    has_any_size: bool = False


@dataclass(frozen=True, eq=False)
class Provenance:
    """All that a guard knows about its training images, its model and its file."""

    input_form: InputForm
    #: The number of the model's outputs, and their names if those are known.
    class_count: int
    classes: tuple[str, ...] | None
    #: A fingerprint of each image that the detector was fitted on.
    fitted_on: Tensor
    #: A summary of the training features, to which calibration images are compared.
    profile: Tensor | None = None
    #: False for a guard that has learnt one class, or no labels. Its head then means nothing.
    has_classes: bool = True
    #: The description of the model, if it came from a checkpoint.
    spec: ModelSpec | None = None
    #: The examples to reject: their `features` and `fingerprints`, and whether each was `caught`.
    #: From version 5 on, also their cross-fitted `scores` and their `predicted` classes.
    examples: Mapping[str, Tensor] = field(default_factory=dict)
    #: The training images that `Guard.nearest` shows.
    previews: TrainingPreviews | None = None
    #: The file that the guard was read from.
    path: Path | None = None
    #: Whether saving the guard includes the model's weights by default.
    holds_weights: bool = False

    # The remaining fields are not saved.

    #: Where the sets that belong to the model are found, and how images are read.
    selection: Selection = field(default_factory=Selection)
    #: The training set, which calibration searches for leaks.
    training_images: ImageSet | None = None
    #: Its features and labels, for the same purpose. Calibrating frees them.
    training_rows: tuple[Tensor, Tensor] | None = None

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The class names, or the class numbers as text where no names are known."""
        return self.classes or tuple(map(str, range(self.class_count)))

    @property
    def owner_mark(self) -> str:
        """A hash of the training images, their features and their classes.

        It ties the file of training images to this guard.
        """
        names = bytes_tensor(json.dumps(self.classes).encode())
        profile = [] if self.profile is None else [self.profile]
        return tensors_fingerprint([self.fitted_on, *profile, names])
