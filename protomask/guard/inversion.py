"""Testing whether an OOD detector is inverted, so that it scores outliers above training images."""

import torch
from torch import Tensor

from protomask.data.outliers import made_outliers
from protomask.detectors.detector_set import DetectorSet
from protomask.detectors.logit import reads_level
from protomask.errors import InputError
from protomask.models.extraction.features import Features
from protomask.models.hardware import device_of

_FEWEST_IMAGES = 8
#: A detector counts as inverted if its AUROC is below this value on every kind of synthetic
#: outlier. A working detector often fails on one kind.
_INVERTED_AUROC = 0.3


@torch.no_grad()
def refuse_inverted(detector_set: DetectorSet, images: Tensor) -> Features:
    """Check that the OOD detector's scores point the right way: outliers must not score higher.

    `images` is a small batch of training images. Synthetic outliers are made from them, and both
    are scored. If the outliers score higher, a guard would accept them, so an error is raised.

    Return the features of `images`.
    """
    ((label, detector),) = detector_set.detectors.items()
    if reads_level(detector) and detector_set.extractor.head.one_logit:
        raise InputError(
            f"{label} is inverted on one class of this model, which has a single logit. It scores "
            "confident predictions of class 0 as outliers. Use the detector consensus or msp, "
            "which treat both classes alike."
        )
    images = images.to(device_of(detector_set.extractor.model))
    features = detector_set.extract(images)
    if images.ndim != 4 or len(images) < _FEWEST_IMAGES:
        return features
    known, aurocs = detector_set(features, images).cpu(), {}
    for kind, made in made_outliers(images).items():
        novel = detector_set(detector_set.extract(made), made).cpu()
        aurocs[kind] = float(1 + (known - novel.T).sign().mean()) / 2
    if max(aurocs.values()) < _INVERTED_AUROC:
        figures = ", ".join(f"{100 * value:.0f} on {kind}" for kind, value in aurocs.items())
        raise InputError(
            f"{label} is inverted on this model: it ranks outliers above the "
            f"training images (AUROC {figures}), so its guard would accept them. "
            "Use another detector. As a rule, consensus does better."
        )
    return features
