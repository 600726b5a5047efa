"""What detectors know of the training set: streamed, of bounded size, and mergeable."""

import copy
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Self, TypeVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from protomask.detectors.fitting.sketches import Histogram, Sample
from protomask.detectors.scores import first_label, warn_if_near_chance
from protomask.errors import InputError, some
from protomask.models.extraction.features import EXTRAS, Features
from protomask.models.extraction.heads import Head

#: What a detector may list in `needs`, besides the extras of `Features`.
KINDS = frozenset({"means", "percentiles", "covariance", "unit", "sample"})
SAMPLE_SIZE = 50_000
_BLOCK = 512
Part = TypeVar("Part")
#: Takes a pure function and its tensors, and gives its result, perhaps from an earlier run.
Memory = Callable[..., Tensor]


class Statistics:
    """The summary of the training features that `Detector.fit` is given.

    Means and covariances are float64. Only what a detector lists in `needs` is collected.

    Args:
        head: The model's last layer.
        needs: Any of `means`, `percentiles`, `covariance`, `unit` and `sample`.
        classes: Their names, for messages.
        sample_size: The most rows that `sample` holds.
        memory: The cache behind `remembered`.

    Examples:
        >>> @protomask.register("from_centre")
        ... class FromCentre(protomask.Detector):
        ...     needs = {"means"}
        ...     def fit(self, statistics):
        ...         print(statistics.count, len(statistics.class_means))
        ...         self.keep(centre=statistics.mean)
        ...     def forward(self, features):
        ...         return -(features.pooled - self.centre).norm(dim=1)
        >>> guard = protomask.fit("weights.ckpt", "pets/train", "from_centre")
        90 3
    """

    def __init__(
        self,
        head: Head,
        needs: Collection[str] = KINDS,
        classes: Sequence[str] | None = None,
        sample_size: int = SAMPLE_SIZE,
        memory: Memory | None = None,
    ) -> None:
        (count, width), device = head.weight.shape, head.weight.device
        self._head, self._needs, self._classes = head, frozenset(needs), classes
        self._memory, self._first_label = memory, 0
        # Two more rows: for the last class of labels that count from 1, and for no label.
        shapes = {"counts": (count + 2,), "sums": (count + 2, width), "squares": (width,)}
        shapes["correct"] = (2,)  # if the labels count from 0, and if from 1
        if "covariance" in needs:
            shapes["products"] = (width, width)
        self._totals = {
            name: torch.zeros(shape, dtype=torch.float64, device=device)
            for name, shape in shapes.items()
        }
        self._minimum = torch.full((), torch.inf, device=device)
        self._histogram = Histogram(device) if "percentiles" in needs else None
        self._sample = Sample(sample_size) if "sample" in needs else None
        self._unit = None
        if "unit" in needs:
            self._unit = Statistics(head, {"covariance"}, classes, memory=memory)

    def update(self, features: Features, labels: Tensor | None, start: int) -> None:
        """Add a batch whose first image stands at `start` in the set. Nothing waits on a GPU."""
        pooled, totals = features.pooled, self._totals
        if labels is None:
            labels = torch.full((len(pooled),), len(self._head.weight) + 1, device=pooled.device)
        rows = pooled.double()
        totals["counts"].index_add_(0, labels, rows.new_ones(len(rows)))
        if rows.is_cpu:
            totals["sums"].index_add_(0, labels, rows)
        else:  # where that adds in a random order, and no cached fit would be found again
            totals["sums"].index_put_((labels,), rows, accumulate=True)
        totals["squares"] += rows.square().sum(dim=0)
        gaps = labels - features.logits.argmax(dim=1)
        totals["correct"] += torch.stack([gaps == 0, gaps == 1]).sum(dim=1)
        self._minimum = torch.minimum(self._minimum, pooled.min().float())
        if "products" in totals:  # symmetric, so only the blocks on and above the diagonal
            for at in range(0, rows.shape[1], _BLOCK):
                block = slice(at, at + _BLOCK)
                totals["products"][block, at:].addmm_(rows[:, block].T, rows[:, at:])
        if self._histogram:
            self._histogram.update(pooled)
        if self._sample:
            extras = {name: getattr(features, name) for name in EXTRAS if name in self._needs}
            columns = {name: column for name, column in extras.items() if column is not None}
            if not self._head.linear:
                columns["logits"] = features.logits
            self._sample.update(
                start + np.arange(len(pooled)), {"pooled": pooled, "labels": labels, **columns}
            )
        if self._unit:
            self._unit.update(features._replace(pooled=F.normalize(rows)), labels, start)

    def own_copy(self) -> Self:
        """For a detector that may change what it is given."""
        return copy.deepcopy(self, {id(self._memory): self._memory})

    def on_cpu(self) -> Self:
        """A copy to send to other processes, where a GPU's tensors would each open a context."""
        memo = {id(tensor): tensor.cpu() for tensor in self._tensors()}
        return copy.deepcopy(self, memo)

    def _tensors(self) -> list[Tensor]:
        own = [*self._totals.values(), self._minimum, *self._head.buffers()]
        counts = [self._histogram.counts] if self._histogram else []
        rows = self._sample.tensors() if self._sample else []
        return own + counts + rows + (self._unit._tensors() if self._unit else [])  # noqa: SLF001

    def merge(self, other: Self) -> None:
        device = self._minimum.device
        for name, total in self._totals.items():
            total += other._totals[name].to(device)
        self._minimum = torch.minimum(self._minimum, other._minimum.to(device))
        if self._histogram and other._histogram:
            self._histogram.counts += other._histogram.counts.to(device)
        if self._sample and other._sample:
            self._sample.merge(other._sample, device)
        if self._unit and other._unit:
            self._unit.merge(other._unit)

    def settle_labels(self) -> int:
        # Once all images are in. Only then does it show that a loader counts from 1.
        present = self._totals["counts"][:-1].nonzero()
        if first_label(present, len(self._head.weight)):
            for each in filter(None, (self, self._unit)):
                each._first_label, totals = 1, each._totals  # noqa: SLF001
                for total in (totals["counts"][:-1], totals["sums"][:-1], totals["correct"]):
                    total.copy_(total.roll(-1, dims=0))
        return self._first_label

    @property
    def count(self) -> int:
        return int(self._totals["counts"].sum())

    @property
    def minimum(self) -> float:
        return float(self._minimum)

    @property
    def mean(self) -> Tensor:
        return self._sums().sum(dim=0) / self.count

    @property
    def std(self) -> Tensor:
        return (self._totals["squares"] / self.count - self.mean**2).clamp(min=0).sqrt()

    @property
    def class_means(self) -> Tensor:
        """C x L: the prototypes."""
        sums, counts = self._sums(), self._totals["counts"]
        if counts[-1] > 0:
            raise InputError("This detector needs the training images' labels, and they have none.")
        if empty := (counts[:-2] == 0).nonzero().flatten().tolist():
            names = [f"'{self._classes[label]}'" if self._classes else label for label in empty]
            raise InputError(f"No training image has the class {some(names)}.")
        return sums[:-2] / counts[:-2, None]

    @property
    def covariance(self) -> Tensor:
        return self._second_moment() - torch.outer(self.mean, self.mean)

    @property
    def within_class_covariance(self) -> Tensor:
        means, shares = self.class_means, self._totals["counts"][:-2, None] / self.count
        return self._second_moment() - (shares * means).T @ means

    @property
    def unit(self) -> "Statistics":
        """The means and covariances of the features scaled to length 1."""
        return _listed("unit", self._unit)

    @cached_property
    def sample(self) -> Features:
        """The training features themselves, or a fixed pseudo-random 50,000 of them."""
        return self.with_logits(self.stored)

    @cached_property
    def stored(self) -> Features:
        # The sample without a linear head's logits, which for many classes would dwarf it.
        rows = _listed("sample", self._sample).rows()
        del rows["labels"]
        return Features(**{"logits": rows["pooled"][:, :0]} | rows)

    def with_logits(self, rows: Features) -> Features:
        return rows._replace(logits=self._head(rows.pooled)) if self._head.linear else rows

    @property
    def sample_labels(self) -> Tensor:
        labels = _listed("sample", self._sample).rows()["labels"] - self._first_label
        return labels.clamp(max=len(self._head.weight))

    def percentile(self, percent: float) -> float:
        """Of all activations together. Where that is 0, of the positive ones."""
        histogram = _listed("percentiles", self._histogram)
        return histogram.percentile(percent) or histogram.percentile(percent, positive_only=True)

    def remembered(self, function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        """`function(*arguments)`, for a costly step of a built-in fit, which a cache keeps."""
        return self._memory(function, *arguments) if self._memory else function(*arguments)

    def check_accuracy(self) -> None:
        if labelled := int(self._totals["counts"][:-2].sum()):
            accuracy = float(self._totals["correct"][0]) / labelled
            warn_if_near_chance(accuracy, len(self._head.weight), "training")

    def _second_moment(self) -> Tensor:
        products = _listed("covariance", self._totals.get("products"))
        return (products.triu() + products.triu(1).T) / self.count

    def _sums(self) -> Tensor:
        return _listed("means", self._totals["sums"] if self.count else None)


def _listed(kind: str, part: Part | None) -> Part:
    if part is None:
        raise InputError(f"A detector uses '{kind}' statistics without listing them in `needs`.")
    return part
