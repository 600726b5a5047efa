"""Metrics of how well scores separate in-distribution (ID) from out-of-distribution (OOD) input."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics.functional.classification import binary_average_precision, binary_roc

from protomask.detectors.scores import as_scores


@dataclass(frozen=True)
class OODMetrics:
    """Metrics of how well scores separate in-distribution (ID) from OOD images, each from 0 to 1.

    Attributes:
        auroc: The area under the ROC curve. A tie between an ID and an OOD score counts as half.
        fpr95: The fraction of OOD images that are accepted at the highest threshold that accepts
            95 % of ID images. This is the FPR95 of the HIMPLoS paper.
        fpr95_ood_positive: The fraction of ID images that are rejected when 95 % of OOD images are
            rejected. This is what OpenOOD and pytorch-ood call FPR95.
        aupr_in: The average precision, with ID as the positive class.
        aupr_out: The average precision, with OOD as the positive class.

    Examples:
        >>> protomask.ood_metrics([2, 3], [1, 4]).fpr95
        0.5
    """

    auroc: float
    fpr95: float
    fpr95_ood_positive: float
    aupr_in: float
    aupr_out: float


def ood_metrics(id_scores: Any, ood_scores: Any) -> OODMetrics:
    """Compute AUROC, FPR95 and average precision from in-distribution and OOD scores.

    The scores must be higher for in-distribution images. Only their order matters.

    Args:
        id_scores: One score per in-distribution image.
        ood_scores: One score per out-of-distribution image.

    Returns:
        The five metrics, each as a fraction from 0 to 1.

    Examples:
        >>> protomask.ood_metrics([3, 4, 5, 6], [1, 3.5]).auroc
        0.875
    """
    known, novel = as_scores(id_scores, "The ID set"), as_scores(ood_scores, "The OOD set")
    ranks, is_id = _ranked(known, novel)
    accepted_ood, accepted_id = _accepted(ranks, is_id)
    keeps_id = np.argmax(accepted_id >= most_of(len(known)))
    rejects_ood = np.flatnonzero(len(novel) - accepted_ood >= most_of(len(novel)))[-1]
    return OODMetrics(
        auroc=float(np.trapezoid(accepted_id, accepted_ood) / (len(known) * len(novel))),
        fpr95=float(accepted_ood[keeps_id] / len(novel)),
        fpr95_ood_positive=float((len(known) - accepted_id[rejects_ood]) / len(known)),
        aupr_in=float(binary_average_precision(ranks, is_id, validate_args=False)),
        aupr_out=float(binary_average_precision(1 - ranks, 1 - is_id, validate_args=False)),
    )


def roc_curve(id_scores: np.ndarray, ood_scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ROC curve: the fractions of OOD and of ID images accepted at each threshold."""
    accepted_ood, accepted_id = _accepted(*_ranked(id_scores, ood_scores))
    return accepted_ood / len(ood_scores), accepted_id / len(id_scores)


def risks(scores: np.ndarray, is_wrong: np.ndarray) -> np.ndarray:
    """Compute the risk-coverage curve from each image's score and whether it was misclassified.

    For every k, the curve gives the fraction of misclassified images among the k images with the
    highest scores. Its mean is the area under the risk-coverage curve (AURC).

    Errors are averaged over tied scores. If two images tie and one is misclassified, each counts as
    half an error.
    """
    _, tie, sizes = np.unique(-scores, return_inverse=True, return_counts=True)
    errors = np.repeat(np.bincount(tie, is_wrong) / sizes, sizes)
    return errors.cumsum() / np.arange(1, len(scores) + 1)


def most_of(count: int) -> int:
    """Return 95 % of `count`, rounded up, using exact integer arithmetic."""
    return -(-19 * count // 20)


def _ranked(known: np.ndarray, novel: np.ndarray) -> tuple[Tensor, Tensor]:
    """Convert the ID scores `known` and the OOD scores `novel` into input for torchmetrics.

    Return two tensors: the rank of each score among all scores, and a label that is 1 for ID and 0
    for OOD. The ranks are scaled to [0, 1], and tied scores get the same rank.

    Raw scores are unsuitable because torchmetrics applies a sigmoid to values outside [0, 1]. The
    sigmoid can round different scores to the same value.
    """
    distinct, ranks = np.unique(np.concatenate([known, novel]), return_inverse=True)
    return torch.from_numpy(ranks / len(distinct)), (torch.arange(len(ranks)) < len(known)).long()


def _accepted(ranks: Tensor, is_id: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Count the OOD images and the ID images that are accepted at each threshold.

    Return the two arrays of counts, which together form the ROC curve. FPR95 needs an exact test of
    whether 95 % of the images are accepted. Counts allow that test, whereas the float32 fractions
    from torchmetrics are too imprecise.
    """
    fpr, tpr, _ = binary_roc(ranks, is_id, validate_args=False)
    known = int(is_id.sum())
    novel = len(ranks) - known
    return (fpr.double() * novel).round().numpy(), (tpr.double() * known).round().numpy()
