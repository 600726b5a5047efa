"""A classifier with a fitted detector and a calibrated threshold."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from protomask.data.fingerprints import (
    ACCIDENTAL_OVERLAP,
    image_fingerprints,
    shared_count,
    weights_fingerprint,
)
from protomask.data.streams import as_batch, batches, fit_panel, model_input
from protomask.data.transform import Transform
from protomask.detectors import registry
from protomask.detectors.base import Detector
from protomask.detectors.panel import Panel
from protomask.detectors.scores import as_scores
from protomask.errors import InputError, warn
from protomask.guard import conformal
from protomask.models.backbones import Description
from protomask.models.hardware import device_of


class Verdict(NamedTuple):
    """One entry an image, on the model's device."""

    #: The model's own predicted class.
    label: Tensor
    #: Higher for in-distribution input.
    score: Tensor
    #: For in-distribution input, at most x with probability at most x.
    p_value: Tensor
    is_ood: Tensor


class Guard(nn.Module):
    """Made by `protomask.fit` or `protomask.load`. It never changes the model.

    Images are a float batch as the model takes it. With a transform, they may also be a uint8
    batch (N x 3 x H x W), PIL images or file names.
    """

    _calibration: Tensor

    def __init__(
        self,
        panel: Panel,
        fitted_on: Tensor,
        input_shape: Sequence[int],
        classes: Sequence[str] | None = None,
        description: Description | None = None,
    ) -> None:
        super().__init__()
        self._panel, self._fitted_on, self._description = panel, fitted_on, description
        self._input_shape = tuple(map(int, input_shape))
        self.classes = None if classes is None else tuple(map(str, classes))
        self.tpr: float | None = None
        self.confidence: float | None = None
        self._rank = 0
        self.register_buffer("_calibration", panel.extractor.head.bias.new_empty(0).double())
        self._fingerprint = weights_fingerprint(self.model)
        self._watched = [
            tensor
            for tensor in self.model.state_dict(keep_vars=True).values()
            if isinstance(tensor, Tensor) and not tensor.is_inference()
        ]
        self._writes = self._count_writes()

    @property
    def model(self) -> nn.Module:
        return self._panel.extractor.model

    @property
    def transform(self) -> Transform | None:
        return self._panel.transform

    @property
    def detector(self) -> str:
        return registry.name_of(self._detector)

    @property
    def settings(self) -> dict[str, Any]:
        """The detector's settings, with the defaults that fitting chose."""
        return registry.settings_of(self._detector)

    @property
    def threshold(self) -> float | None:
        """An image is OOD if its score is below this. None before `calibrate`."""
        return float(self._calibration[self._rank - 1]) if self._rank else None

    def calibrate(
        self, loader: Iterable[Any], tpr: float = 0.95, confidence: float | None = None
    ) -> "Guard":
        """Set the threshold from ID images that neither training nor `fit` has seen.

        It accepts at least `tpr` of new ID images: on average over calibration sets, or, with
        `confidence`, for that share of calibration sets.
        """
        conformal.check_request(tpr, confidence)
        scores, seen = [self._calibration[:0].cpu()], [self._fitted_on[:0]]
        for images, _ in batches(loader, self.transform, device_of(self.model)):
            scores.append(self.score(images).cpu())
            seen.append(image_fingerprints(images).cpu())
        self._calibrate(torch.cat(scores), torch.cat(seen), tpr, confidence)
        return self

    def score(self, images: Any) -> Tensor:
        """The scores alone, which need no calibration."""
        return self._classify(self._prepared(images))[1]

    def forward(self, images: Any) -> Verdict:
        self._require_calibration()
        return self._verdict(self._prepared(images))

    def save(self, path: str | os.PathLike[str]) -> None:
        """One safetensors file. It holds a fingerprint of your model's weights, not the weights."""
        from protomask.guard.file import save_guard

        self._require_same_weights()
        save_guard(self, Path(path))

    def export(self, path: str | os.PathLike[str]) -> None:
        """One ONNX graph from a batch of images to `label`, `score`, `p_value` and `is_ood`."""
        from protomask.guard.onnx_export import export_guard

        export_guard(self, Path(path))

    @property
    def _detector(self) -> Detector:
        return next(iter(self._panel.detectors.values()))

    def _calibrate(
        self, scores: Tensor, seen: Tensor, tpr: float, confidence: float | None
    ) -> None:
        rank = conformal.threshold_rank(len(scores), tpr, confidence)
        as_scores(scores, f"The calibration set, under {self.detector},")
        if (count := shared_count(seen, self._fitted_on)) > ACCIDENTAL_OVERLAP * len(seen):
            warn(
                f"{count:,} of the {len(seen):,} calibration images were also used for fitting. "
                "The threshold will reject more new images than promised; use held-out ones."
            )
        self._calibration = scores.sort().values.to(self._calibration.device)
        self._rank, self.tpr = rank, float(tpr)
        self.confidence = None if confidence is None else float(confidence)

    def _prepared(self, images: Any) -> Tensor:
        self._require_same_weights()
        device = device_of(self.model)
        if self._calibration.device != device:  # the model was moved on its own
            self.to(device)
        batch = as_batch(images, self.transform)
        if batch.ndim == 4 and batch.shape[1] != self._input_shape[0]:
            raise InputError(
                f"The model takes N x {self._input_shape[0]} x H x W, not {tuple(batch.shape)}."
            )
        return batch.to(device, non_blocking=device.type == "cuda")

    @torch.no_grad()
    def _classify(self, images: Tensor) -> tuple[Tensor, Tensor]:
        if not torch.compiler.is_exporting() and len(images) == 0:
            return self._calibration[:0].long(), self._calibration[:0]
        images = model_input(images, self.transform)
        features = self._panel.extractor(images, self._panel.needs)
        return features.logits.argmax(dim=1), self._panel(features, images)[:, 0]

    def _verdict(self, images: Tensor) -> Verdict:
        label, score = self._classify(images)
        # Counting, not searching: ONNX has no search, and a NaN score then counts as OOD.
        at_most = (self._calibration <= score[:, None]).sum(dim=1)
        p_value = (1 + at_most).double() / (len(self._calibration) + 1)
        return Verdict(label, score, p_value, at_most < self._rank)

    def _require_calibration(self) -> None:
        if not self._rank:
            raise InputError("This guard has no threshold yet. Call calibrate(held_out_loader).")

    def _count_writes(self) -> int:
        return sum(tensor._version for tensor in self._watched)

    def _require_same_weights(self) -> None:
        """PyTorch counts in-place writes, so the weights are hashed again only after one."""
        if (writes := self._count_writes()) != self._writes:
            if weights_fingerprint(self.model) != self._fingerprint:
                raise InputError("The model's weights have changed since the fit. Fit again.")
            self._writes = writes


def fit(
    model: nn.Module,
    loader: Iterable[Any],
    detector: str = "himplos",
    *,
    head: str | None = None,
    transform: Transform | None = None,
    classes: Sequence[str] | None = None,
    **settings: Any,
) -> Guard:
    """Fit a detector to any classifier that ends in `nn.Linear`, in one pass.

    `loader` yields `(images, labels)` of the training set, without augmentation. `head` names
    the last linear layer where it cannot be found. `settings` are the detector's, as in `p=50`.
    """
    detectors = {registry.canonical(detector): registry.create(detector, settings)}
    return Guard(*fit_panel(model, loader, detectors, head, transform, classes), classes)
