"""From held-out scores to a p-value and a verdict: over all images, or within each class."""

from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor, nn

from protomask.errors import InputError
from protomask.guard import conformal


class Thresholds(nn.Module):
    """`labels` are the held-out images' predicted classes. With `per_class`, a class that has
    enough of them is ranked among its own; the others, among all."""

    scores: Tensor
    labels: Tensor
    ranks: Tensor
    sizes: Tensor
    own: Tensor

    def __init__(
        self,
        scores: Tensor,
        labels: Tensor | None,
        num_classes: int,
        tpr: float,
        confidence: float | None,
        per_class: bool = False,
    ) -> None:
        super().__init__()
        self.tpr, self.confidence, self.per_class = (
            float(tpr),
            confidence and float(confidence),
            per_class,
        )
        self.rank = conformal.threshold_rank(len(scores), tpr, confidence)
        scores, order = scores.sort(stable=True)
        labels = torch.full_like(order, -1) if labels is None else labels[order]
        counts = torch.bincount(labels + 1, minlength=num_classes + 1)[1:]
        ranks = torch.zeros_like(counts)
        for size in counts.unique().tolist() if per_class else ():
            with suppress(InputError):  # too few
                ranks[counts == size] = conformal.threshold_rank(size, tpr, confidence)
        own = ranks > 0
        buffers = {"scores": scores, "labels": labels, "own": own}
        buffers |= {"ranks": ranks.where(own, self.rank), "sizes": counts.where(own, len(scores))}
        for name, tensor in buffers.items():
            self.register_buffer(name, tensor)

    @property
    def common(self) -> float:
        return float(self.scores[self.rank - 1])

    def by_class(self) -> list[float]:
        scores, labels, found = self.scores.cpu(), self.labels.cpu(), [self.common] * len(self.own)
        for label in self.own.nonzero().flatten().tolist():
            found[label] = float(scores[labels == label][int(self.ranks[label]) - 1])
        return found

    def too_few(self, names: Sequence[str]) -> list[str]:
        """The classes that fall back on the common threshold, each with its count."""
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
        peers = (self.labels == label[:, None]) | ~self.own[label, None]
        at_most = (counted & peers).sum(dim=1)
        return (1 + at_most).double() / (self.sizes[label] + 1), at_most < self.ranks[label]
