"""Turning an OOD score into a p-value and a decision, by its rank among the calibration scores."""

import decimal
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from protomask.guard import conformal

_ALL_CLASSES = -1


def threshold_text(threshold: float) -> str:
    """Format an OOD threshold for the user, rounded down to six significant digits."""
    # A threshold usually equals the score of one calibration image, and that image is accepted. If
    # the text were rounded up, a user who typed it as `--threshold` would reject that image.
    six_digits = decimal.Context(prec=6, rounding=decimal.ROUND_FLOOR)
    rounded = six_digits.create_decimal(repr(float(threshold)))
    return f"{float(rounded):.6g}"


class Thresholds(nn.Module):
    """A module that turns OOD scores into p-values and accept/reject decisions.

    It compares each new score with the scores of the calibration images, which are held-out
    in-distribution images. An image is rejected as OOD if its score is below the threshold. For
    example, with `tpr=0.95`, the threshold is about the 5th percentile of the calibration scores.

    Args:
        scores: The scores of the calibration images.
        labels: The predicted classes of the calibration images, if they are known.
        num_classes: The number of classes of the model.
        tpr: The fraction of in-distribution images to accept. It is None if `by_hand` is given.
        confidence: The required probability that at least `tpr` of the images are accepted. If it
            is None, only the expected acceptance rate is at least `tpr`, and the actual rate may be
            a little lower or higher.
        per_class: Whether each class with enough calibration images gets its own threshold.
        rare_together: With `per_class`, whether to pool the classes that have too few images for a
            threshold of their own. The pooled classes share one threshold. If this is False, or the
            pool is still too small, they use the threshold computed from all images.
        by_hand: A fixed threshold for all classes. The calibration scores are then used only for
            the p-values.
    """

    #: The calibration scores in ascending order, and their predicted classes.
    scores: Tensor
    labels: Tensor
    #: For each class, whether it has a threshold of its own.
    own: Tensor
    #: For each class, the group of calibration scores that its images are ranked in. The value is
    #: the class's own index, `num_classes` for the pooled rare classes, or `_ALL_CLASSES`.
    groups: Tensor
    #: For each class, the number of scores in its group, and the threshold's rank among them.
    sizes: Tensor
    ranks: Tensor

    def __init__(
        self,
        scores: Tensor,
        labels: Tensor | None,
        num_classes: int,
        tpr: float | None,
        confidence: float | None,
        per_class: bool = False,
        rare_together: bool = True,
        by_hand: float | None = None,
    ) -> None:
        super().__init__()
        assert (tpr is None) != (by_hand is None)
        self.tpr = None if tpr is None else float(tpr)
        self.confidence = None if confidence is None else float(confidence)
        self.by_hand = None if by_hand is None else float(by_hand)
        self.per_class, self.rare_together = per_class, rare_together
        scores, order = scores.sort(stable=True)
        # A guard file of version 1 has no labels.
        labels = torch.full_like(order, -1) if labels is None else labels[order]
        self.register_buffer("scores", scores)
        self.register_buffer("labels", labels)
        self.rank = self._rank_among(len(scores))

        counts = torch.bincount(labels + 1, minlength=num_classes + 1)[1:]
        needed = conformal.images_needed(tpr, confidence) if tpr else 0
        own = (counts >= needed) & per_class
        rare_count = int(counts[~own].sum())
        if per_class and rare_together and rare_count >= needed:
            rare_group, rare_size = num_classes, rare_count
        else:
            rare_group, rare_size = _ALL_CLASSES, len(scores)
        groups = torch.where(own, torch.arange(num_classes).to(counts), rare_group)
        sizes = torch.where(own, counts, rare_size)

        ranks = torch.zeros_like(counts)
        for size in sizes.unique().tolist():
            ranks[sizes == size] = self._rank_among(size)
        for name, tensor in dict(own=own, groups=groups, ranks=ranks, sizes=sizes).items():
            self.register_buffer(name, tensor)

    def _rank_among(self, count: int) -> int:
        """Return the rank of the OOD threshold among `count` calibration scores, counting from 1.

        For example, a rank of 5 means that the 4 lowest scores are rejected, and the rest accepted.
        """
        if self.by_hand is not None:
            return 1 + int((self.scores < self.by_hand).sum())
        assert self.tpr is not None
        return conformal.threshold_rank(count, self.tpr, self.confidence)

    @property
    def common(self) -> float:
        """The overall OOD threshold, which ignores any per-class thresholds."""
        return float(self.scores[self.rank - 1]) if self.by_hand is None else self.by_hand

    @property
    def rejection_beta(self) -> tuple[float, float]:
        """The parameters (a, b) of a beta distribution over the true false-rejection rate.

        The false-rejection rate is the fraction of new in-distribution images that the threshold
        rejects. The threshold comes from a finite random sample, so this rate is itself a random
        variable, which follows Beta(a, b).
        """
        count = len(self.scores)
        if self.by_hand is None:
            return self.rank, count + 1 - self.rank
        # This is the posterior under the Jeffreys prior.
        return self.rank - 0.5, count + 1.5 - self.rank

    def by_class(self) -> list[float]:
        """Return a list of OOD thresholds, where entry i applies to images predicted as class i."""
        scores, groups, ranks = self.scores.cpu(), self.groups.cpu(), self.ranks.tolist()
        group_of_score = groups[self.labels.cpu()]
        thresholds = [self.common] * len(groups)
        for label in (groups != _ALL_CLASSES).nonzero().flatten().tolist():
            peers = scores[group_of_score == groups[label]]
            thresholds[label] = float(peers[ranks[label] - 1])
        return thresholds

    def too_few(self, names: Sequence[str]) -> list[str]:
        """List the classes that have too few calibration images for a threshold of their own.

        Each entry gives the class's name and its number of images, as in "cat (7)".
        """
        counts = torch.bincount(self.labels.cpu(), minlength=len(names)).tolist()
        rows = zip(names, counts, self.own.tolist(), strict=True)
        return [f"{name} ({count})" for name, count, own in rows if not own]

    def forward(self, label: Tensor, score: Tensor) -> tuple[Tensor, Tensor]:
        """Return each image's p-value and OOD decision, given its predicted class and score."""
        # The rank is found by counting, because ONNX has no binary search. Counting also makes a
        # NaN score OOD.
        counted = self.scores <= score[:, None]
        if not self.per_class:
            at_most = counted.sum(dim=1)
            p_value = (1 + at_most).double() / (len(self.scores) + 1)
            if self.by_hand is None:
                return p_value, at_most < self.rank
            return p_value, ~(score >= score.new_tensor(self.by_hand))
        group = self.groups[label, None]
        peers = (self.groups[self.labels] == group) | (group < 0)
        at_most = (counted & peers).sum(dim=1)
        return (1 + at_most).double() / (self.sizes[label] + 1), at_most < self.ranks[label]
