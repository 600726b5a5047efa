"""A classifier with a fitted detector and a calibrated threshold."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from protomask import limits
from protomask.data.preprocessing.transform import Transform
from protomask.data.scanning import named_pictures, paths_in
from protomask.data.sets import Selection
from protomask.data.text import read_json
from protomask.detectors import registry
from protomask.engine.backbone import Backbone
from protomask.engine.cache import cache_root
from protomask.engine.scorer import Loop
from protomask.errors import InputError, check_counts, naming_keywords, some
from protomask.files import PathName, output_file
from protomask.guard.calibrating import calibrate
from protomask.guard.file import write_guard
from protomask.guard.guarded_model import GuardedModel, Verdict
from protomask.guard.monitor import Monitor
from protomask.guard.neighbours import Neighbour
from protomask.guard.onnx.export import export_guard
from protomask.guard.predicting import predict
from protomask.guard.summaries import promise_text
from protomask.reports.verdicts import Prediction


class Guard(nn.Module):
    """A classifier with a fitted detector and, once calibrated, a threshold.

    It is made by `fit` or `load`, runs on the model's device, and never changes the model.

    Attributes:
        classes: The class names, if they are known. You may set them.

    Examples:
        >>> guard = protomask.load("shipped.guard")
        >>> guard(["other/000.png"]).is_ood.tolist()
        [True]
    """

    def __init__(
        self,
        core: GuardedModel,
        new_backbone: partial[Backbone],
        selection: Selection | None = None,
        loop: Loop | None = None,
    ) -> None:
        super().__init__()
        self._guarded, self.classes = core, core.classes
        self._new_backbone, self._loop = new_backbone, loop
        self._selection = selection or Selection()

    @property
    def model(self) -> nn.Module:
        """The classifier itself."""
        return self._guarded.model

    @property
    def transform(self) -> Transform | None:
        """How a picture becomes the model's input. None for a guard that takes only floats."""
        return self._guarded.panel.transform

    @property
    def detector(self) -> str:
        """The detector's name."""
        return registry.name_of(self._guarded.detector)

    @property
    def settings(self) -> dict[str, Any]:
        """The detector's settings, with the defaults that fitting chose."""
        return registry.settings_of(self._guarded.detector)

    @property
    def tpr(self) -> float | None:
        """The share of in-distribution images that it promises to accept."""
        return self._guarded.thresholds.tpr if self._guarded.thresholds else None

    @property
    def confidence(self) -> float | None:
        """The probability with which that promise holds. None if it holds in expectation."""
        return self._guarded.thresholds.confidence if self._guarded.thresholds else None

    @property
    def threshold(self) -> float | None:
        """An image is OOD if its score is below this. None before `calibrate`."""
        return self._guarded.thresholds.common if self._guarded.thresholds else None

    @property
    def thresholds(self) -> tuple[float, ...] | None:
        """By predicted class, the threshold in force. Without `per_class`, all are `threshold`."""
        return tuple(self._guarded.thresholds.by_class()) if self._guarded.thresholds else None

    @property
    def catches(self) -> dict[str, dict[str, float]]:
        """By OOD set given to `calibrate`: `images`, the share `rejected`, and `low` to `high`."""
        return copy.deepcopy(self._guarded.catches)

    @naming_keywords(id="loader")
    def calibrate(
        self,
        loader: Any = None,
        tpr: float = 0.95,
        confidence: float | None = None,
        *,
        per_class: bool = False,
        ood: Any = None,
        groups: Any = None,
    ) -> "Guard":
        """Set the threshold from in-distribution images that neither training nor `fit` has seen.

        Args:
            loader: Those images, as any set. They need no labels. By default, the held-out part
                of the checkpoint or of the set that `fit` was given.
            tpr: The share of new in-distribution images to accept, on average over calibration
                sets.
            confidence: Keep that promise for this share of calibration sets.
            per_class: Keep it within each predicted class.
            ood: OOD sets by name. They fill `catches`, and never move the threshold.
            groups: Which pictures show one object: a table's column, a pattern in the files'
                names, `similar`, or one name a picture. The promise then counts objects.

        Returns:
            This guard.

        Examples:
            >>> guard = protomask.fit("weights.ckpt", "pets/train")
            >>> guard = guard.calibrate("pets/held_out", tpr=0.9, ood={"far": "other"})
            >>> guard.catches["far"]["images"]
            20
        """
        calibrate(
            self._named(),
            self._new_backbone,
            self._loop,
            self._selection,
            loader,
            ood,
            groups,
            tpr,
            confidence,
            per_class,
        )
        return self

    def forward(self, images: Any) -> Verdict:
        """Judge a batch. Call the guard itself, as any module.

        Args:
            images: A float batch as the model takes it. With a transform, also a uint8 batch,
                H x W x 3 arrays, PIL images, files or folders.

        Returns:
            The class, score, p-value and verdict of each image, as tensors.

        Examples:
            >>> verdict = protomask.load("shipped.guard")(["pets/test/red/002.png"])
            >>> verdict.label.tolist()
            [2]
        """
        self._guarded.calibrated()
        return self._guarded(self._batch(images))

    def score(self, images: Any) -> Tensor:
        """The scores alone, which need no calibration.

        Args:
            images: A batch, as for a call.

        Returns:
            One float64 an image, higher for in-distribution ones.

        Examples:
            >>> protomask.fit("weights.ckpt", "pets/train").score(["other/000.png"]).shape
            torch.Size([1])
        """
        return self._guarded.score(self._batch(images))

    def predict(
        self,
        images: Any,
        *,
        report: PathName | None = None,
        batch_size: int = 64,
        skip_unreadable: bool = False,
        jpeg_decoder: str = "pillow",
        tuned: bool = True,
        cache_dir: PathName | None = None,
    ) -> Iterator[Prediction]:
        """Judge any number of pictures, which are read only as rows are asked for.

        Args:
            images: A picture, a folder, a list of those, or any other set.
            report: An HTML page to write after the last row. Unreadable files are then listed
                in it, and do not stop the run.
            batch_size: Pictures at a time.
            skip_unreadable: Warn of a file that cannot be decoded, and go on.
            jpeg_decoder: `pillow` or `libjpeg9`.
            tuned: Run a faster form of the model, once it has given the same answer.
            cache_dir: A folder to keep that form in. By default the one that `fit` was given.

        Returns:
            A row for each picture, with `path`, `label`, `name`, `score`, `p_value` and `is_ood`.
            Pictures in memory have the paths `#0`, `#1` and so on.

        Examples:
            >>> guard = protomask.load("shipped.guard")
            >>> [row.path for row in guard.predict("other", report="other.html") if row.is_ood][:2]
            ['other/000.png', 'other/001.png']
        """
        sources = replace(
            self._selection.sources, jpeg_decoder=jpeg_decoder, skip_unreadable=skip_unreadable
        )
        check_counts(1, batch_size=batch_size)
        cache = cache_root(cache_dir) if cache_dir else self._new_backbone.keywords.get("cache_dir")
        return predict(self._named(), images, sources, report, batch_size, tuned, cache)

    def nearest(self, images: Any, k: int = 3) -> list[list[Neighbour]]:
        """Find the training pictures that are most like new ones. It needs a guard of `learn`.

        Args:
            images: A batch, as for a call.
            k: How many to find for each.

        Returns:
            For each image, the closest first, each with its `path`, class `name` and `similarity`.

        Examples:
            >>> guard = protomask.learn("pets/train", model="weights.ckpt")
            >>> [found.name for found in guard.nearest(["pets/test/red/002.png"], k=2)[0]]
            ['red', 'red']
        """
        check_counts(1, k=k)
        if self._guarded.pictures is None:
            raise InputError("This guard keeps no training pictures. `learn` makes one that does.")
        features = self._guarded.extract(self._batch(images)).pooled
        return [[found for found, _ in row] for row in self._guarded.pictures.nearest(features, k)]

    def monitor(self, false_alarm: float = 0.01, state: Any = None) -> Monitor:
        """Start watching this guard's verdicts for drift.

        Args:
            false_alarm: The probability of ever alarming on a stream that has not drifted.
            state: A file that an earlier monitor has saved, to go on from.

        Returns:
            The monitor.

        Examples:
            >>> protomask.load("shipped.guard").monitor(false_alarm=0.05).count
            0
        """
        monitor = Monitor(self._guarded.calibrated().scores.cpu().numpy(), false_alarm)
        if state is not None:
            file = Path(state).expanduser()
            monitor.load_state_dict(read_json(file, "monitor's state", limits.SETTINGS_BYTES))
        return monitor

    def save(self, path: PathName, weights: bool | None = None) -> None:
        """Write the guard as one safetensors file.

        Args:
            path: The file.
            weights: Put the model in, so that `load` needs nothing else. That takes a guard of a
                checkpoint. Without it, the file holds a fingerprint of the weights. By default
                they go in only if the guard was loaded with them.

        Examples:
            >>> protomask.load("shipped.guard").save("small.guard", weights=False)
            >>> protomask.load("small.guard", "weights.ckpt").detector
            'consensus'
        """
        weights = self._guarded.holds_weights if weights is None else weights
        write_guard(self._named(), output_file(path), weights)

    def export(self, path: PathName, resize: bool = False) -> None:
        """Write one ONNX graph, from a batch of `images` to `label`, `score`, `p_value`, `is_ood`.

        It needs the `onnx` extra, and warns if onnxruntime's scores differ from PyTorch's.

        Args:
            path: The file.
            resize: Take one decoded picture of any size instead: `image`, uint8, H x W x 3.

        Examples:
            >>> protomask.load("shipped.guard").export("pets.onnx", resize=True)
        """
        export_guard(self._named(), output_file(path), resize)

    def __repr__(self) -> str:
        guarded = self._guarded
        model = guarded.spec.name if guarded.spec else type(self.model).__name__
        model += f", {len(guarded.names)} classes" if guarded.has_classes else ", without classes"
        promise = promise_text(guarded) if guarded.thresholds else "It is not calibrated."
        return (
            f"Guard of {model}\nDetector: {self.detector}\nTransform: {self.transform}\n{promise}"
        )

    def _batch(self, images: Any) -> Tensor:
        paths, sources = paths_in(images), self._selection.sources
        if not any(Path(path).expanduser().is_dir() for path in paths):
            return self._guarded.prepared(images)
        pictures = [picture for path in paths for _, picture in named_pictures(path, sources)]
        if not pictures:
            raise InputError(f"There is no image in {some(paths)}.")
        return self._guarded.prepared(pictures)

    def _named(self) -> GuardedModel:
        self._guarded.classes = self.classes  # which the user may have set since
        return self._guarded
