"""Statistics of the training features, from which detectors are fitted.

They are accumulated batch by batch in bounded memory, and can be merged across processes.
"""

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

#: The kinds of statistics that a detector may list in `needs`. It may also list optional fields of
#: `Features` there.
KINDS = frozenset({"means", "percentiles", "covariance", "unit", "sample"})
SAMPLE_SIZE = 50_000
_BLOCK = 512
Part = TypeVar("Part")
#: A cache that takes a pure function and its tensor arguments. It returns the function's result,
#: which may have been stored by an earlier run.
Memory = Callable[..., Tensor]


class Statistics:
    """The statistics of the training set's features, which `Detector.fit` receives.

    A detector must list the statistics that it uses in its `needs` attribute, because only those
    are collected. Means and covariances are float64.

    Args:
        head: The model's last layer.
        needs: The statistics to collect: any of `means`, `percentiles`, `covariance`, `unit` (the
            statistics of the L2-normalised features) and `sample` (the features of individual
            images).
        classes: The class names, which are used in error messages.
        sample_size: The maximum number of images whose features are kept in `sample`.
        memory: A cache for the results of slow fitting steps. The `remembered` method uses it.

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
        # There are two extra rows. One is for the last class if the labels start at 1, and the
        # other is for unlabelled images.
        shapes = {"counts": (count + 2,), "sums": (count + 2, width), "squares": (width,)}
        # These count the correct predictions if the labels start at 0, and if they start at 1.
        shapes["correct"] = (2,)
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
        """Add one batch to the statistics. `start` is the dataset index of its first image.

        This never synchronises with the GPU.
        """
        pooled, totals = features.pooled, self._totals
        if labels is None:
            labels = torch.full((len(pooled),), len(self._head.weight) + 1, device=pooled.device)
        rows = pooled.double()
        totals["counts"].index_add_(0, labels, rows.new_ones(len(rows)))
        if rows.is_cpu:
            totals["sums"].index_add_(0, labels, rows)
        else:
            # On a GPU, index_add_ sums in a random order. The sums would then differ between runs,
            # and cached fits would never be found again.
            totals["sums"].index_put_((labels,), rows, accumulate=True)
        totals["squares"] += rows.square().sum(dim=0)
        gaps = labels - features.logits.argmax(dim=1)
        totals["correct"] += torch.stack([gaps == 0, gaps == 1]).sum(dim=1)
        self._minimum = torch.minimum(self._minimum, pooled.min().float())
        # The matrix is symmetric, so only the blocks on and above the diagonal are computed.
        if "products" in totals:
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
        """Return a deep copy of the statistics, which a user-defined detector may safely modify."""
        return copy.deepcopy(self, {id(self._memory): self._memory})

    def on_cpu(self) -> Self:
        """Return a copy of the statistics on the CPU, for sending to other processes.

        GPU tensors would make each receiving process open a CUDA context on the sender's GPU.
        """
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
        """Detect whether the training set's class labels start at 0 or at 1, and return 0 or 1.

        If the labels start at 1, also re-index the per-class statistics collected so far, so that
        those of label 1 belong to the model's class 0.
        """
        # This must run after the last batch. Only then is it known whether the labels start at 1.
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
        """The mean feature vector of each class, with shape (classes, features)."""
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
        """The statistics (means and covariances) of the L2-normalised features."""
        return _listed("unit", self._unit)

    @cached_property
    def sample(self) -> Features:
        """The features and logits of the training images, or of a fixed random sample of them.

        By default, at most 50,000 images are kept.
        """
        return self.with_logits(self.stored)

    @cached_property
    def stored(self) -> Features:
        """The `Features` of a sample of the training images, without logits where possible.

        If the model's last layer is linear, the `logits` field is left empty to save memory.
        `self.with_logits(self.stored)` recomputes the logits.
        """
        # With many classes, the logits would take far more memory than the features.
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
        """Return a percentile (0 to 100) of all training activations, pooled over all features.

        If most activations are 0, as after a ReLU, the percentile may be 0 too. In that case, the
        percentile is taken over the positive activations only.
        """
        histogram = _listed("percentiles", self._histogram)
        return histogram.percentile(percent) or histogram.percentile(percent, positive_only=True)

    def remembered(self, function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        """Return `function(*arguments)`, from the disk cache if an earlier run has computed it.

        Built-in detectors use this for the slow steps of their fit.
        """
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
    """Check that a statistic of the training set was collected, and return it.

    `part` is the statistic's value, and `kind` is its name, such as "covariance". If no detector
    listed that name in its `needs`, the value is None, and this function raises an error.
    """
    if part is None:
        raise InputError(f"A detector uses '{kind}' statistics without listing them in `needs`.")
    return part
