"""How well scores tell in-distribution (ID) from out-of-distribution (OOD) input."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics.functional.classification import binary_average_precision, binary_roc

from protomask.detectors.scores import as_scores


@dataclass(frozen=True)
class OODMetrics:
    """How well scores tell ID from OOD input. All are fractions.

    Attributes:
        auroc: The area under the ROC curve; ties count half.
        fpr95: The share of OOD accepted by the highest threshold that accepts 95 % of ID. It is
            the paper's.
        fpr95_ood_positive: The share of ID rejected when 95 % of OOD is: OpenOOD's and
            pytorch-ood's "FPR95".
        aupr_in: Average precision, with ID as the positive class.
        aupr_out: The same with OOD.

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
    """Measure any scores that are higher for ID. Only their order matters.

    Args:
        id_scores: One number an in-distribution image.
        ood_scores: One an out-of-distribution image.

    Returns:
        The five metrics.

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
    """The shares of OOD and of ID accepted, as the threshold falls."""
    accepted_ood, accepted_id = _accepted(*_ranked(id_scores, ood_scores))
    return accepted_ood / len(ood_scores), accepted_id / len(id_scores)


def risks(scores: np.ndarray, is_wrong: np.ndarray) -> np.ndarray:
    """The error rate of the 1, 2, ... highest scores, whose mean is AURC. Ties share errors."""
    _, tie, sizes = np.unique(-scores, return_inverse=True, return_counts=True)
    errors = np.repeat(np.bincount(tie, is_wrong) / sizes, sizes)
    return errors.cumsum() / np.arange(1, len(scores) + 1)


def most_of(count: int) -> int:
    """95 % of `count`, rounded up, without floating-point error."""
    return -(-19 * count // 20)


def _ranked(known: np.ndarray, novel: np.ndarray) -> tuple[Tensor, Tensor]:
    """Ranks in [0, 1] that keep ties. torchmetrics puts anything else through a sigmoid."""
    distinct, ranks = np.unique(np.concatenate([known, novel]), return_inverse=True)
    return torch.from_numpy(ranks / len(distinct)), (torch.arange(len(ranks)) < len(known)).long()


def _accepted(ranks: Tensor, is_id: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The ROC curve as whole counts, since its float32 shares blur "at least 95 %"."""
    fpr, tpr, _ = binary_roc(ranks, is_id, validate_args=False)
    known = int(is_id.sum())
    novel = len(ranks) - known
    return (fpr.double() * novel).round().numpy(), (tpr.double() * known).round().numpy()
