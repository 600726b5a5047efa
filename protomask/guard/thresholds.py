"""From held-out scores to a p-value and a verdict: over all images, or within each class."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from protomask.guard import conformal


class Thresholds(nn.Module):
    """`labels` are the held-out images' predicted classes.

    With `per_class`, a class that has enough of them is ranked among its own. The others are
    ranked as one group if `rare_together` and they are enough for that; or else among all.
    """

    scores: Tensor
    labels: Tensor
    ranks: Tensor
    sizes: Tensor
    own: Tensor
    #: By class, the number of those that it is ranked with; -1 for all.
    groups: Tensor

    def __init__(
        self,
        scores: Tensor,
        labels: Tensor | None,
        num_classes: int,
        tpr: float,
        confidence: float | None,
        per_class: bool = False,
        rare_together: bool = True,
    ) -> None:
        super().__init__()
        self.tpr, self.confidence = float(tpr), confidence and float(confidence)
        self.per_class, self.rare_together = per_class, rare_together
        self.rank = conformal.threshold_rank(len(scores), tpr, confidence)
        scores, order = scores.sort(stable=True)
        labels = torch.full_like(order, -1) if labels is None else labels[order]
        counts = torch.bincount(labels + 1, minlength=num_classes + 1)[1:]
        needed = conformal.images_needed(tpr, confidence)
        own = (counts >= needed) & per_class
        rare = int(counts[~own].sum())
        are_a_group = per_class and rare_together and rare >= needed
        groups = torch.arange(num_classes).to(counts).where(own, num_classes if are_a_group else -1)
        sizes = counts.where(own, rare if are_a_group else len(scores))
        ranks = torch.zeros_like(counts)
        for size in sizes.unique().tolist():
            ranks[sizes == size] = conformal.threshold_rank(size, tpr, confidence)
        buffers = dict(
            scores=scores, labels=labels, own=own, groups=groups, ranks=ranks, sizes=sizes
        )
        for name, tensor in buffers.items():
            self.register_buffer(name, tensor)

    @property
    def common(self) -> float:
        return float(self.scores[self.rank - 1])

    def by_class(self) -> list[float]:
        scores, groups, found = self.scores.cpu(), self.groups.cpu(), [self.common] * len(self.own)
        groups_of_scores, ranks = groups[self.labels.cpu()], self.ranks.tolist()
        for label in (groups >= 0).nonzero().flatten().tolist():
            found[label] = float(scores[groups_of_scores == groups[label]][ranks[label] - 1])
        return found

    def too_few(self, names: Sequence[str]) -> list[str]:
        """The classes that have no threshold of their own, each with its count."""
        counts = torch.bincount(self.labels.cpu(), minlength=len(names)).tolist()
        rows = zip(names, counts, self.own.tolist(), strict=True)
        return [f"{name} ({count})" for name, count, own in rows if not own]

    def forward(self, label: Tensor, score: Tensor) -> tuple[Tensor, Tensor]:
        """The p-values, and whether each image is OOD."""
        # Counting, not searching: ONNX has no search, and a NaN score then counts as OOD.
        counted = self.scores <= score[:, None]
        if not self.per_class:
            at_most = counted.sum(dim=1)
            return (1 + at_most).double() / (len(self.scores) + 1), at_most < self.rank
        group = self.groups[label, None]
        peers = (self.groups[self.labels] == group) | (group < 0)
        at_most = (counted & peers).sum(dim=1)
        return (1 + at_most).double() / (self.sizes[label] + 1), at_most < self.ranks[label]
