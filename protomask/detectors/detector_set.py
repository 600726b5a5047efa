"""A collection of detectors that are fitted and scored from the same forward pass."""

from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from protomask import limits
from protomask.data.preprocessing.transform import Transform
from protomask.detectors.base import Detector, UnsuitedModelError
from protomask.detectors.fitting.statistics import KINDS, Statistics
from protomask.detectors.logit import takes_odin_step
from protomask.detectors.model_access import ModelAccess
from protomask.detectors.registry import is_plugin, seed_of
from protomask.detectors.scores import as_scores
from protomask.detectors.seeding import seeded
from protomask.errors import InputError, explained, unknown, warn
from protomask.models.extraction.features import (
    EXTRAS,
    Extractor,
    Features,
    gradient_parts,
    rows_of,
)
from protomask.models.hardware import device_of, exact_float32, float64_device
from protomask.models.passes import evaluating
from protomask.tracing import is_exporting

#: A function that takes a detector's label, and returns a context manager that times that detector.
Timing = Callable[[str], AbstractContextManager[Any]]
_NO_LAST_MAP = (
    "It needs a last feature map whose spatial mean enters the head; this model has none."
)
_NEEDS = KINDS | {*EXTRAS, "last_map"}
_WHY_UNSUITED = {
    "head": "It needs a head that is one linear map, and this model's is not. Use one of these: "
    "consensus, novelty, msp, energy, max_logit, gen, odin, knn and the Mahalanobis family.",
    "peaks": _NO_LAST_MAP,
    "last_map": _NO_LAST_MAP,
    "moments": "It needs feature maps, and this model has none.",
    "patches": "It needs patch features, which only `learn --defects` extracts.",
}
_TOO_WIDE = (
    "With {:,} features before the head, each of its matrices would take {:,.0f} GB. "
    "These fit: himplos, energy, msp, gen, react, fdbd and knn."
)


class DetectorSet(nn.Module):
    """Several OOD detectors that share one model, so that each batch needs only one forward pass.

    `detectors` maps a label, such as `himplos:p=30`, to each detector.

    The constructor raises an error if a detector needs features that the model cannot provide. A
    detector whose label is listed in `optional` is dropped with a warning instead.
    """

    def __init__(
        self,
        extractor: Extractor,
        detectors: Mapping[str, Detector],
        transform: Transform | None = None,
        optional: Collection[str] = (),
    ) -> None:
        super().__init__()
        self.extractor, self.transform, self.optional = extractor, transform, optional
        # This is no ModuleDict, because that rejects keys with a dot and a label may contain one.
        self.detectors = dict(detectors)
        self.members = nn.ModuleList(detectors.values())
        width = extractor.head.weight.shape[1]
        available = KINDS | extractor.extras
        if extractor.layout.last_map and extractor.head.linear:
            available |= {"last_map"}
        for label, detector in detectors.items():
            misspelt = sorted(set(detector.needs) - _NEEDS)
            if misspelt:
                raise unknown(f"need of {label}", misspelt[0], sorted(_NEEDS))
            if not is_plugin(detector):
                detector.head = extractor.head
            elif not hasattr(detector, "head"):
                detector.head = extractor.head.own_copy()
                detector.to(extractor.head.weight.device).eval()
            lacking = set(detector.needs) - available - set(detector.can_do_without)
            if detector.reads_head and not extractor.head.linear:
                self._refuse(label, _WHY_UNSUITED["head"])
            elif width > limits.COVARIANCE_FEATURES and _holds_covariances(detector):
                self._refuse(label, _TOO_WIDE.format(width, 8 * width**2 / 1e9))
            elif lacking:
                self._refuse(label, _WHY_UNSUITED[max(lacking)])

    @property
    def needs(self) -> frozenset[str]:
        return frozenset().union(*(detector.needs for detector in self.detectors.values()))

    @property
    def needs_training_images(self) -> bool:
        return bool(self.needs & KINDS)

    @property
    def needs_pixels(self) -> bool:
        return any(detector.reads_images for detector in self.detectors.values())

    def follow_model(self) -> torch.device:
        """Move the detectors to the model's device, and return the device that they are now on.

        The detectors go to the CPU instead if the model's device does not support float64.
        """
        device = float64_device(device_of(self.extractor.model))
        if self.extractor.head.weight.device != device:
            with torch.inference_mode(False):
                self.extractor.head.to(device)
                self.members.to(device)
        return device

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Apply a conversion such as `to`, `cuda` or `half` to the model only.

        The detectors follow the model to its new device, but keep their own precision.
        """
        self.extractor.model._apply(fn, recurse)
        self.follow_model()
        return self

    def fit(self, statistics: Statistics, timing: Timing = nullcontext) -> None:
        """Fit every detector to the statistics of the training set."""
        self._warn_of_gaps()
        if self.needs_training_images and statistics.count == 0:
            raise InputError("The training set is empty, so there is nothing to fit on.")
        if self.needs_training_images and not statistics.mean.isfinite().all():
            raise InputError("The training set's features are NaN or infinite. Check its images.")
        device = self.extractor.head.weight.device
        # ODIN backpropagates through fitted tensors, so they must not be made in inference mode.
        with torch.inference_mode(False), torch.no_grad(), exact_float32(device):
            for label, detector in list(self.detectors.items()):
                try:
                    with timing(label):
                        _fit(detector, statistics)
                except UnsuitedModelError as error:
                    self._refuse(label, str(error))
                except InputError as error:
                    raise InputError(f"Cannot fit {label}. {error}") from None

    def extract(self, images: Tensor) -> Features:
        """Run the model once on a batch, and return all the features that the detectors need."""
        return self.extractor(images, self.extractor.extras & self.needs, self._input)

    def forward(
        self, features: Features, images: Tensor | None = None, timing: Timing = nullcontext
    ) -> Tensor:
        """Return the float64 scores of a batch, with shape (images, detectors).

        `images` is needed only if a detector runs the model again, as ODIN does.
        """
        if not is_exporting() and len(features.pooled) == 0:
            return features.pooled.new_empty(0, len(self.detectors)).double()
        columns = []
        for label, detector in self.detectors.items():
            with timing(label):
                scores = self._scores(label, detector, features, images)
            if not isinstance(scores, Tensor) or scores.shape != features.pooled.shape[:1]:
                raise InputError(f"The detector {label} must return one score per image.")
            columns.append(scores.double())
        return torch.stack(columns, dim=1)

    @property
    def sole_detector(self) -> Detector:
        """The only detector in this collection, which must hold exactly one."""
        (detector,) = self.detectors.values()
        return detector

    def scores_and_maps(self, features: Features, images: Tensor) -> tuple[Tensor, Tensor | None]:
        """Score a batch with the single detector in this set.

        Return two values: the float64 scores and the anomaly maps. If the detector computes no
        maps, the second value is None.
        """
        detector = self.sole_detector
        if not detector.has_maps or features.patches is None:  # An empty batch has no patches.
            return self(features, images)[:, 0], None
        scores, maps = detector.scores_and_maps(features)
        return scores.double(), maps

    def _scores(self, label: str, detector: Detector, features: Features, images: Any) -> Any:
        with exact_float32(features.pooled.device):
            if is_plugin(detector) and not is_exporting():
                return self._scores_of_plugin(label, detector, features, images)
            if detector.reads_images:
                model = ModelAccess(self.extractor, self.transform)
                return detector.score_images(self._input(images), features, model)
            return detector(features)

    def _scores_of_plugin(
        self, label: str, detector: Detector, features: Features, images: Any
    ) -> Any:
        """Return the scores of a user-defined detector.

        The detector gets copies of its inputs, so it may change them. It may also compute
        gradients.
        """
        with explained(f"The detector {label} fails", RuntimeError), torch.inference_mode(False):
            columns: Any = (None if column is None else column.clone() for column in features)
            own_features = Features(*columns)
            if detector.reads_images:
                return self._plugin_on_images(detector, own_features, images)
            with torch.enable_grad():
                scores = detector(own_features)
        return scores.detach() if isinstance(scores, Tensor) else scores

    def _plugin_on_images(self, detector: Detector, features: Features, images: Tensor) -> Any:
        """Call a user-defined detector's `score_images` on a batch, and return the scores.

        Return None if the detector does not return a tensor with exactly one score per image.
        """
        # The detector may register hooks on the model. An optimised copy of the model would skip
        # those hooks, so the detector gets the original model.
        plain = Extractor(self.extractor.model, self.extractor.layout, self.extractor.head)
        # The detector is called on a few images at a time. Each of these small batches goes through
        # the model in one piece, so that a hook or a loss function sees all of its images at once.
        plain.keeps_batches_whole = True
        model = ModelAccess(plain, self.transform)
        parts, start = [], 0
        for part in gradient_parts(images):
            own_images = self._input(part).clone(memory_format=torch.contiguous_format)
            own_features = rows_of(features, slice(start, start + len(part)))
            with evaluating(model.module), torch.enable_grad():
                scores = detector.score_images(own_images, own_features, model)
            if not isinstance(scores, Tensor) or scores.shape != (len(part),):
                return None
            parts.append(scores.detach())
            start += len(part)
        return torch.cat(parts)

    def by_detector(self, scores: Tensor, set_name: str) -> dict[str, np.ndarray]:
        """Split a dataset's score matrix into a dict with one array of scores per detector label.

        `scores` has shape (images, detectors). If it is empty or contains NaN, an error is raised.
        `set_name` is the dataset's name for that error's message.
        """
        return {
            label: as_scores(column, f"The set '{set_name}', under {label},")
            for label, column in zip(self.detectors, scores.T.contiguous(), strict=True)
        }

    def _warn_of_gaps(self) -> None:
        """Warn about detectors that must use a simplified form of their method with this model.

        There are two cases:

        - ODIN's perturbation size is normally in pixel values. If the image preprocessing is
          unknown, the size is applied to the normalised model input.
        - Some detectors use each channel's maximum in the model's last feature map. If the model
          does not expose that map, they compute their score without these maxima.
        """
        if self.transform is None and any(map(takes_odin_step, self.detectors.values())):
            warn("Without a transform, ODIN's eps is in the model's input units, not in pixels.")
        layout = self.extractor.layout
        for label, detector in self.detectors.items():
            if (
                "peaks" in detector.needs
                and detector.reads_head
                and len(layout.stages) > 1
                and not layout.last_map
            ):
                warn(
                    f"{label} goes without its peak terms. {_WHY_UNSUITED['peaks']}", about="table"
                )

    def _input(self, images: Tensor) -> Tensor:
        return self.transform.normalize(images) if self.transform else images

    def _refuse(self, label: str, why: str) -> None:
        """Handle a detector that cannot work with this model, for the reason given in `why`.

        If the detector is optional and other detectors remain, drop it with a warning. Otherwise,
        raise an error.
        """
        if label not in self.optional or len(self.detectors) == 1:
            raise UnsuitedModelError(f"{label} does not suit this model. {why}")
        warn(f"Left out {label}. {why}", about="table")
        del self.detectors[label]


def _fit(detector: Detector, statistics: Statistics) -> None:
    """Fit one detector to the statistics of the training set.

    A user-defined detector gets its own copy of the statistics. It is fitted with gradients enabled
    and with seeded random generators, so that it can train parameters.
    """
    if not is_plugin(detector):
        detector.fit(statistics)
        return
    own_statistics = statistics.own_copy()
    with torch.enable_grad(), seeded(seed_of(detector)):
        detector.train().fit(own_statistics)
    detector.eval()


def _holds_covariances(detector: Detector) -> bool:
    return not {"covariance", "unit", "moments"}.isdisjoint(detector.needs)
