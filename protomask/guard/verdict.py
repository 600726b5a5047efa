"""What a guard says of a batch."""

from typing import NamedTuple

from torch import Tensor


class Verdict(NamedTuple):
    """What a guard says of a batch: tensors with one entry an image.

    They are on the model's device, or on the CPU if that lacks float64.

    Attributes:
        label: The model's own predicted class; -1 from a guard that knows no classes.
        score: Higher for in-distribution input.
        p_value: For in-distribution input, at most x with probability at most x.
        is_ood: Whether the score is below the threshold.

    Examples:
        >>> label, score, p_value, is_ood = protomask.load("shipped.guard")(["other/000.png"])
        >>> bool(p_value < 0.05)
        True
    """

    label: Tensor
    score: Tensor
    p_value: Tensor
    is_ood: Tensor
