"""Fitting detectors on a training set and scoring test sets, in one process or in several."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from protomask.data.batching import Batch, Prefetcher
from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.batches import required, shape_text
from protomask.data.sets import Sets
from protomask.detectors.base import Detector
from protomask.detectors.detector_set import DetectorSet
from protomask.detectors.fitting.statistics import Statistics
from protomask.detectors.scores import check_class_order, first_label
from protomask.detectors.stopwatch import Stopwatch
from protomask.engine.backbone import FINGERPRINTS, Backbone
from protomask.engine.loops import with_progress
from protomask.errors import InputError, reason
from protomask.log import log
from protomask.models.hardware import device_of, exact_float32, moved

Shape = tuple[int, ...]


class Scored(NamedTuple):
    """The detector scores, predictions and labels of some images, with one row per image."""

    #: The scores, with shape (images, detectors).
    scores: Tensor
    predicted: Tensor
    #: The true classes. An unlabelled image has -1.
    labels: Tensor
    fingerprints: Tensor
    #: The pooled features. Unless the scorer was told to keep them, only their first column is
    #: here.
    pooled: Tensor

    @property
    def accuracy(self) -> float | None:
        """The fraction of images that are classified correctly, or None if any is unlabelled."""
        if (self.labels < 0).any():
            return None
        return float((self.predicted == self.labels).float().mean())

    def subset(self, chosen: np.ndarray) -> "Scored":
        return Scored(*(column[chosen] for column in self))


class Scorer:
    """An object that fits detectors on a training set and scores test sets, batch by batch.

    In a distributed run, each process handles some of the batches. The processes then exchange
    their results, so that each has all of them.

    Args:
        backbone: The model that extracts the features.
        detectors: The OOD detectors, by label.
        optional: The labels of the detectors that may be skipped if they do not suit the model.
        keep_features: Whether to keep each test image's features along with its scores.
        is_fitted: Whether the detectors are already fitted, and must not be fitted again.
    """

    statistics: Statistics
    #: A 64-bit hash of each training image's pixels.
    fitted_on: Tensor

    def __init__(
        self,
        backbone: Backbone,
        detectors: Mapping[str, Detector],
        optional: Collection[str] = (),
        keep_features: bool = False,
        is_fitted: bool = False,
    ) -> None:
        self.detector_set = DetectorSet(backbone.extractor, detectors, backbone.transform, optional)
        self.backbone, self.keep_features = backbone, keep_features
        self.is_fitted = is_fitted
        self.rank, self.processes = 0, 1
        self.stopwatch = Stopwatch(device_of(backbone.model))
        #: The results of each test set by its name. They are on the CPU, and in dataset order.
        self.scored: dict[str, Scored] = {}
        #: The image shapes that occurred in the training set, and those in each test set by its
        #: name.
        self.training_shapes: set[Shape] = set()
        self.shapes = defaultdict[str, set[Shape]](set)
        #: Whether the labels are certain to be in the order of the model's outputs, and need no
        #: check.
        self.is_class_order_certain = False
        #: The label and the predicted class of each training image.
        self._outcomes: list[Tensor] = []
        self._parts = defaultdict[str, list[tuple[Tensor, Scored]]](list)

    def run(self, sets: Sets) -> "Scorer":
        """Fit the detectors on the training set, score every test set, and return this scorer."""
        labelled = [images for images in (sets.train, sets.tests.get("id")) if images]
        # A zero-shot head is built from the class names, so its order cannot be wrong. If it
        # confuses classes, those are real mistakes.
        self.is_class_order_certain = self.backbone.is_zero_shot and all(
            images.is_matched_by_name for images in labelled
        )
        self.backbone.expect(sets.train, *sets.tests.values())
        self.backbone.runtime.loop.score_sets(self, sets)
        if self.processes == 1:
            self.backbone.log_work()
        return self

    def share_work(self, rank: int, processes: int) -> None:
        """Make this scorer handle only its share of the batches in a distributed run.

        `rank` is the number of this process, and `processes` is how many there are. The batches are
        assigned to the processes round-robin.
        """
        self.rank, self.processes = rank, processes

    @torch.no_grad()
    def fit(self, images: ImageSet | None) -> None:
        """Fit the detectors on a training set, unless they are fitted already."""
        if self.is_fitted:
            return
        statistics = self._statistics_of(images)
        lowest_label = statistics.settle_labels()  # A loader may count its labels from 1.
        labels, predicted = self._training_outcomes()
        if not self.is_class_order_certain:
            check_class_order(labels - lowest_label, predicted, self.backbone.classes)
        self.detector_set.fit(statistics, self.stopwatch.timing)
        self.statistics, self.is_fitted = statistics, True

    def batches(self, images: ImageSet) -> Prefetcher:
        """Return the batches of a test set that this process should score."""
        kind = self.backbone.kind_for(self.detector_set.needs)
        if self.detector_set.needs_pixels:  # Even an image with cached features must be decoded.
            return self.backbone.batches(images, None, self.rank, self.processes)
        return self.backbone.batches(images, kind, self.rank, self.processes)

    @torch.no_grad()
    def score(self, batch: Batch) -> Scored:
        kind = self.backbone.kind_for(self.detector_set.needs)
        features, fingerprints = self.backbone.features(batch, kind)
        device = device_of(self.backbone.model)
        images = moved(batch.images(), device) if self.detector_set.needs_pixels else None
        pooled = features.pooled if self.keep_features else features.pooled[:, :1].clone()
        scores = self.detector_set(features, images, self.stopwatch.timing)
        predicted = features.logits.argmax(dim=1)
        return Scored(scores, predicted, batch.all_labels(), fingerprints, pooled)

    def add(self, name: str, batch: Batch, places: Tensor | None = None) -> None:
        """Score a batch of the test set `name`, and keep the results until `gather` is called.

        `places` holds each image's index in the test set. If it is None, the images are taken to be
        consecutive, starting at `batch.start`. The index -1 marks a filler image that only pads the
        batch to full size, and whose result will be discarded.
        """
        if batch.size == 0:
            return
        if name not in self._parts:
            log(f"Scoring {name}")
            self.shapes[name] = set()
        self.shapes[name].add(self._shape_of(batch))
        places = batch.start + torch.arange(batch.size) if places is None else places
        self._parts[name].append((places, self.score(batch)))

    def gather(self, names: Iterable[str]) -> None:
        """Collect the results of the named test sets from all processes into `self.scored`."""
        self.scored = {}
        for name in names:
            self.scored[name] = self._rows_of_all_processes(name)
            self.shapes[name] = set().union(*self._from_each_process(self.shapes[name]))
        self._refuse_mixed_sizes()

    def known(self) -> Scored:
        """Return the results of the in-distribution test set.

        If its labels start at 1, they are shifted to start at 0. An error is raised if the dataset
        and the model seem to number the classes in different orders.
        """
        rows = self.scored["id"]
        labels = rows.labels - first_label(rows.labels, self.backbone.num_classes)
        if not self.is_class_order_certain:
            check_class_order(labels, rows.predicted, self.backbone.classes)
        return rows._replace(labels=labels)

    def _rows_of_all_processes(self, name: str) -> Scored:
        """Return a test set's results from all processes, in dataset order and without repeats."""
        batches = self._parts.pop(name, [])
        my_share = None
        if batches:
            my_places = _on_cpu([places for places, _ in batches])
            my_share = my_places, _joined([rows for _, rows in batches])
        shares = [share for share in self._from_each_process(my_share) if share]
        if not shares:
            raise InputError(f"The set '{name}' is empty.")
        places = torch.cat([places for places, _ in shares])
        rows = _joined([rows for _, rows in shares])

        # Several processes may have scored one image. np.unique drops the repeats, and sorts.
        identities = torch.stack([places, rows.fingerprints], dim=1).numpy()
        _, order = np.unique(identities, axis=0, return_index=True)
        is_padding = places.numpy()[order] < 0
        return rows.subset(order[~is_padding])

    def _statistics_of(self, images: ImageSet | None) -> Statistics:
        """Return the feature statistics of the whole training set, merged over all processes."""
        backbone, head = self.backbone, self.backbone.extractor.head
        new_statistics = partial(Statistics, head, self.detector_set.needs, backbone.classes)
        # Slow fitting steps are cached only for the statistics of the whole dataset.
        memory = backbone.cache.remembered if backbone.cache else None

        mine = new_statistics(memory=memory if self.processes == 1 else None)
        fingerprints = [torch.empty(0, dtype=torch.int64)]
        if images:
            log("Fitting")
            with exact_float32(head.weight.device):
                fingerprints += self._summarise(images, mine)
        self.fitted_on = torch.cat(list(self._from_each_process(_on_cpu(fingerprints))))
        self.training_shapes = set().union(*self._from_each_process(self.training_shapes))
        if self.processes == 1:
            return mine

        merged = new_statistics(memory=memory)
        for share in self._from_each_process(mine.on_cpu()):
            merged.merge(share)
        return merged

    def _training_outcomes(self) -> tuple[Tensor, Tensor]:
        """Return the label and the predicted class of every training image, from all processes."""
        mine = _on_cpu([torch.empty(0, 2, dtype=torch.int64), *self._outcomes])
        outcomes = torch.cat(list(self._from_each_process(mine)))
        return outcomes[:, 0], outcomes[:, 1]

    def _summarise(self, images: ImageSet, statistics: Statistics) -> Iterator[Tensor]:
        """Update `statistics` with each training batch, and yield the hashes of the batch's images.

        In a distributed run, only the batches assigned to this process are read.
        """
        backbone, needs_features = self.backbone, self.detector_set.needs_training_images
        kind = backbone.kind_for(self.detector_set.needs) if needs_features else FINGERPRINTS
        batches = backbone.batches(images, kind, self.rank, self.processes)
        for batch in with_progress(batches, "Fitting"):
            if batch.size:
                self.training_shapes.add(self._shape_of(batch))
            if batch.size and needs_features:
                features, fingerprints = backbone.features(batch, kind)
                labels = batch.labels
                if labels is not None:
                    self._check_labels(labels)
                    labels = moved(labels, features.pooled.device)
                    self._outcomes.append(torch.stack([labels, features.logits.argmax(dim=1)], 1))
                statistics.update(features, labels, batch.start)
                yield fingerprints
            elif batch.size:
                yield backbone.rows(batch, kind, backbone.fingerprints)["fingerprints"]

    def _shape_of(self, batch: Batch) -> Shape:
        return batch.shape or required(self.backbone.transform).shape

    def _refuse_mixed_sizes(self) -> None:
        """Raise an error if a test set's image size differs from the in-distribution test set's.

        A detector could tell such datasets apart by image size alone. The check is skipped if the
        in-distribution images themselves vary in size.
        """
        if "id" not in self.scored or len(self.shapes["id"]) > 1:
            return
        (id_shape,) = self.shapes["id"]
        for name in self.scored:
            other_shapes = self.shapes[name] - {id_shape}
            if other_shapes:
                raise InputError(
                    f"The set '{name}' has images of {shape_text(min(other_shapes))}, but the ID "
                    f"set's are {shape_text(id_shape)}. Their size alone would tell them apart. "
                    "Prepare all sets with the same transform."
                )

    def _check_labels(self, labels: Tensor) -> None:
        """Raise an error if a label is not a valid class number. Labels may start at 0 or at 1."""
        count = self.backbone.num_classes
        if labels.min() < 0 or labels.max() > count:
            raise InputError(
                f"The model has {count} classes. Labels must be one class number per image, from 0 "
                f"to {count - 1}, not names or one-hot."
            )

    def _from_each_process(self, mine: Any) -> Iterator[Any]:
        """Yield every process's value of `mine` in rank order, like an all-gather."""
        for rank in range(self.processes):
            box = [mine]
            if self.processes > 1:
                _broadcast(box, rank)
            yield box[0]


def _broadcast(box: list[Any], sender: int) -> None:
    """Send the list `box` from the process of rank `sender` to all others, overwriting theirs."""
    try:
        torch.distributed.broadcast_object_list(box, src=sender)
    except RuntimeError as error:
        raise ConnectionError(
            "Another process of this run has stopped. Its own message gives the cause. "
            f"PyTorch says: {reason(error)}"
        ) from error


def _joined(parts: Sequence[Scored]) -> Scored:
    """Concatenate the results of several batches, and move them to the CPU."""
    return Scored(*(_on_cpu(column) for column in zip(*parts, strict=True)))


def _on_cpu(parts: Sequence[Tensor]) -> Tensor:
    """Concatenate tensors, and move the result to the CPU.

    The concatenation happens first, on the device of the last tensor. Moving each tensor to the CPU
    separately would synchronise with the GPU once per tensor.
    """
    return torch.cat([part.to(parts[-1].device) for part in parts]).cpu()
