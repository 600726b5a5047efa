"""A classifier with a fitted detector and a calibrated threshold."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

import protomask
from protomask import limits
from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.batches import as_batch, check_input_shape, refuse_raw
from protomask.data.preprocessing.transform import Transform
from protomask.data.scanning import check_exist, named_images, paths_in
from protomask.data.sets import Selection
from protomask.data.sources import Sources
from protomask.data.text import read_json
from protomask.detectors import registry
from protomask.detectors.base import Detector
from protomask.detectors.detector_set import DetectorSet
from protomask.engine.backbone import PLAIN_BATCH_SIZE, Backbone
from protomask.engine.cache import cache_root
from protomask.engine.scorer import Loop
from protomask.errors import InputError, check_counts, naming_keywords, reason, some
from protomask.files import PRIVATE, PathName, output_file, output_folder
from protomask.guard.batch_job import BatchJob
from protomask.guard.calibrating import calibrate
from protomask.guard.check_results import Check
from protomask.guard.checking import check_guard
from protomask.guard.file import write_guard
from protomask.guard.heatmaps import check_has_maps, heatmaps_of, with_folder_of_maps
from protomask.guard.monitor import Monitor
from protomask.guard.neighbours import Neighbour, TrainingPreviews
from protomask.guard.onnx.export import export_guard
from protomask.guard.predicting import Predictor, predictions
from protomask.guard.serving.batcher import Batcher
from protomask.guard.summaries import guarantee_text
from protomask.guard.thresholds import Thresholds, Verdict
from protomask.models.backbones import ModelSpec
from protomask.models.extraction.features import Features
from protomask.models.fast.channels_last import gains_by_channels_last
from protomask.models.hardware import device_of, moved
from protomask.models.passes import MODEL_ERRORS
from protomask.reports.verdicts import Prediction
from protomask.tracing import is_exporting


class Guard(nn.Module):
    """A classifier with a fitted detector and, once calibrated, a threshold.

    It is made by `fit`, `learn` or `load`, and holds a copy of the model on the same device.
    Nothing that is done to either can change the other.

    Attributes:
        classes: The class names, if they are known. You may set them.
        catches: By OOD set given to `calibrate`: `images`, the share `rejected`, `low` and `high`.

    Examples:
        >>> guard = protomask.load("shipped.guard")
        >>> guard(["other/000.png"]).is_ood.tolist()
        [True]
    """

    def __init__(
        self,
        detector_set: DetectorSet,
        fitted_on: Tensor,
        input_shape: Sequence[int],
        classes: Sequence[str] | None = None,
        spec: ModelSpec | None = None,
        profile: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.detector_set, self.fitted_on, self.spec = detector_set, fitted_on, spec
        self.input_shape = tuple(map(int, input_shape))
        self.classes = None if classes is None else tuple(map(str, classes))
        self.profile, self._looked = profile, False
        self._device: torch.device | None = None
        self.calibration: Thresholds | None = None
        self.catches: dict[str, dict[str, float]] = {}
        #: The file that it came from, and whether that held the weights.
        self.path: Path | None = None
        self.holds_weights = False
        #: What its guarantee counts: `images`, or `groups` where those were known.
        self.unit = "images"
        #: The forms in which the model ran for calibration, and why no faster one did.
        self.backbone_path: dict[str, str] = {}
        #: False for a guard that has learnt one class, or no labels: its head means nothing.
        self.has_classes = True
        #: Whether the floats that it was fitted on had both signs, as normalised ones have.
        self.takes_signed = False
        #: Whether the images that it was fitted on had several sizes.
        self.takes_any_size = False
        #: The fingerprints of the images that set the threshold, and whether it learnt those too.
        self.calibrated_on, self.cross_fitted = fitted_on[:0], False
        #: How many images were too unusual to count for the threshold.
        self.left_out = 0
        #: Of its examples to reject: `features`, `fingerprints`, and whether each was `caught`.
        self.examples: dict[str, Tensor] = {}
        self.training_previews: TrainingPreviews | None = None
        #: To find data leakage: the training set, and until calibration its features and labels.
        self.training_images: ImageSet | None = None
        self.training_rows: tuple[Tensor, Tensor] | None = None
        #: How calibration runs the model, and finds its sets.
        self.new_backbone = partial(Backbone, tuned=False, batch_size=PLAIN_BATCH_SIZE)
        self.selection = Selection()
        self.loop: Loop | None = None
        #: How a command runs a batch job on several devices.
        self.batch_loop: Callable[[BatchJob], None] | None = None
        if gains_by_channels_last(detector_set.extractor, self.input_shape):
            detector_set.extractor.channels_last = self.input_shape

    @property
    def model(self) -> nn.Module:
        """The guard's own copy of the classifier."""
        return self.detector_set.extractor.model

    @property
    def transform(self) -> Transform | None:
        """How an image becomes the model's input. None for a guard that takes only floats."""
        return self.detector_set.transform

    @property
    def detector(self) -> str:
        """The detector's name."""
        return registry.name_of(self.fitted_detector)

    @property
    def settings(self) -> dict[str, Any]:
        """The detector's settings, with the defaults that fitting chose."""
        return registry.settings_of(self.fitted_detector)

    @property
    def tpr(self) -> float | None:
        """The share of in-distribution images that it guarantees to accept."""
        return self.calibration.tpr if self.calibration else None

    @property
    def confidence(self) -> float | None:
        """The probability with which that guarantee holds. None if it holds in expectation."""
        return self.calibration.confidence if self.calibration else None

    @property
    def threshold(self) -> float | None:
        """An image is OOD if its score is below this. None before `calibrate`."""
        return self.calibration.common if self.calibration else None

    @property
    def thresholds(self) -> tuple[float, ...] | None:
        """By predicted class, the threshold in force. Without `per_class`, all are `threshold`."""
        return tuple(self.calibration.by_class()) if self.calibration else None

    @property
    def shows_defects(self) -> bool:
        """Whether it judges patches, and so has `heatmaps`."""
        return bool(self.detector_set.extractor.layout.blocks)

    @property
    def fitted_detector(self) -> Detector:
        return next(iter(self.detector_set.detectors.values()))

    @property
    def names(self) -> tuple[str, ...]:
        return self.classes or tuple(map(str, range(len(self.detector_set.extractor.head.weight))))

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
        unknown: Sequence[str] = (),
        all_good: bool = False,
    ) -> "Guard":
        """Set the threshold from in-distribution images that neither training nor `fit` has seen.

        Args:
            loader: Those images, as any set. They need no labels. By default, the held-out part
                of the checkpoint or of the set that `fit` was given. Those that were fitted on,
                and blank or noisy ones, are left out and counted.
            tpr: The share of new in-distribution images to accept, on average over calibration
                sets.
            confidence: Keep that guarantee for this share of calibration sets.
            per_class: Keep it within each predicted class.
            ood: OOD sets by name. They fill `catches`, and never move the threshold.
            groups: Which images show one object: a table's column, a pattern in the files'
                names, `similar`, or one name an image. The guarantee then counts groups.
            unknown: Subfolders or classes of those images that should be rejected. They never
                move the threshold, and fill `catches["unknown"]`.
            all_good: For a guard for defects, state that all subfolders hold good parts. Without
                this or `unknown`, such a guard refuses several subfolders.

        Returns:
            This guard.

        Examples:
            >>> guard = protomask.fit("weights.ckpt", "pets/train")
            >>> guard = guard.calibrate("pets/held_out", tpr=0.9, ood={"far": "other"})
            >>> guard.catches["far"]["images"]
            20
        """
        unknown = [unknown] if isinstance(unknown, str) else list(map(str, unknown))
        calibrate(self, loader, ood, groups, tpr, confidence, per_class, unknown, all_good)
        return self

    def forward(self, images: Any) -> Verdict:
        """Judge a batch. Call the guard itself, as any module.

        Args:
            images: A float batch as the model takes it. With a transform, also a uint8 batch,
                H x W x 3 arrays, PIL images, files, folders or a set's file, such as an `.npz`.

        Returns:
            The class, score, p-value and verdict of each image, as tensors.

        Examples:
            >>> verdict = protomask.load("shipped.guard")(["pets/test/red/002.png"])
            >>> verdict.label.tolist()
            [2]
        """
        self.calibrated()
        return self.verdict(self.prepared(images))

    @torch.no_grad()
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
        batch = self.prepared(images)
        return self.detector_set(self.extract(batch), batch)[:, 0]

    def predict(
        self,
        images: Any,
        *,
        report: PathName | None = None,
        heatmaps: PathName | None = None,
        batch_size: int = 64,
        skip_unreadable: bool = False,
        jpeg_decoder: str = "pillow",
        tuned: bool = True,
        cache_dir: PathName | None = None,
    ) -> Iterator[Prediction]:
        """Judge any number of images, which are read only as rows are asked for.

        Args:
            images: An image, a folder, a list of those, or any other set.
            report: An HTML page to write after the last row. Unreadable files are then listed
                in it, and do not stop the run.
            heatmaps: With a guard for defects, a folder to write each image in, under its map.
            batch_size: Images at a time.
            skip_unreadable: Warn of a file that cannot be decoded, and go on.
            jpeg_decoder: `pillow` or `libjpeg9`.
            tuned: Run a faster form of the model, once it has given the same answer.
            cache_dir: A folder to keep that form in. By default the one that `fit` was given.

        Returns:
            A row for each image, with `path`, `label`, `name`, `score`, `p_value` and `is_ood`.
            Images in memory have the paths `#0`, `#1` and so on.

        Examples:
            >>> guard = protomask.load("shipped.guard")
            >>> [row.path for row in guard.predict("other", report="other.html") if row.is_ood][:2]
            ['other/000.png', 'other/001.png']
        """
        _, sources = self._checked_paths(images, batch_size, jpeg_decoder, skip_unreadable)
        page = output_file(report, "report") if report else None
        if heatmaps:
            check_has_maps(self)
        folder, size = output_folder(heatmaps) if heatmaps else None, self._batch_size(batch_size)
        rows = predictions(self, images, sources, page, folder, size, tuned, self._cache(cache_dir))
        return with_folder_of_maps(rows, folder, paths_in(images)) if folder else rows

    def heatmaps(self, images: Any) -> Iterator[np.ndarray]:
        """Show where images are unusual. It needs a guard of `learn` with `defects=True`.

        Args:
            images: An image, a folder, a list of those, or any other set.

        Returns:
            For each image, a float32 array of its height and width. Higher is more unusual, on
            one scale for all. The highest value is minus the image's score.

        Examples:
            >>> guard = protomask.learn("pets/train/red", model="weights.ckpt", defects=True)
            >>> [each.shape for each in guard.heatmaps(["other/000.png"])]
            [(32, 32)]
        """
        check_has_maps(self)
        check_exist(paths_in(images), self.selection.sources)
        return heatmaps_of(self, images)

    def predict_to_csv(
        self,
        images: PathName | Sequence[PathName],
        out: PathName,
        *,
        resume: bool = False,
        batch_size: int = 64,
        skip_unreadable: bool = False,
        jpeg_decoder: str = "pillow",
        tuned: bool = True,
        cache_dir: PathName | None = None,
    ) -> None:
        """Write one row for each file, in the source's order. The table appears once it is whole.

        Args:
            images: An image, a folder or any other source; or a list of those.
            out: The CSV file.
            resume: Keep what a stopped call with this guard has done.
            batch_size: As in `predict`, like those that follow it.
            skip_unreadable: An unreadable file then has a row with the reason, under `error`.

        Examples:
            >>> protomask.load("shipped.guard").predict_to_csv("other", "verdicts.csv", resume=True)
        """
        paths, sources = self._checked_paths(images, batch_size, jpeg_decoder, skip_unreadable)
        predictor = Predictor(self, tuned, self._cache(cache_dir))
        job = BatchJob(
            predictor,
            paths,
            sources,
            output_file(out, "table of verdicts"),
            resume,
            self._batch_size(batch_size),
        )
        (self.batch_loop or BatchJob.run)(job)

    def app(
        self,
        *,
        token: str | None = None,
        max_bytes: int = 2**25,
        max_queue: int = 64,
        batch_size: int = 32,
        tuned: bool = True,
        cache_dir: PathName | None = None,
    ) -> Any:
        """The ASGI app of `protomask serve`, to run or to mount. It needs the `serve` extra.

        Args:
            token: What `/predict` and `/metrics` then ask for, as `Authorization: Bearer TOKEN`.
            max_bytes: A longer body gets 413.
            max_queue: The requests that may be under way at once; a further one gets 503.
            batch_size: The most images that share a pass.
            tuned: As in `predict`, like the next.

        Returns:
            A Starlette application, whose model is warm.

        Examples:
            >>> [route.path for route in protomask.load("shipped.guard").app().routes]
            ['/predict', '/health', '/metrics']
        """
        from protomask.guard.serving.app import Server
        from protomask.guard.serving.metrics import Metrics

        check_counts(1, max_bytes=max_bytes, max_queue=max_queue, batch_size=batch_size)
        metrics = Metrics(self.monitor())
        batcher = Batcher(
            self, self._batch_size(batch_size), tuned, self._cache(cache_dir), metrics.count
        )
        return Server(batcher, metrics, token, max_bytes, max_queue).app

    def _checked_paths(
        self, images: Any, batch_size: int, jpeg_decoder: str, skip_unreadable: bool
    ) -> tuple[list[Any], Sources]:
        check_counts(1, batch_size=batch_size)
        self.calibrated()
        sources = replace(
            self.selection.sources, jpeg_decoder=jpeg_decoder, skip_unreadable=skip_unreadable
        )
        check_exist(paths := paths_in(images), sources)
        if paths and self.transform is None:
            raise InputError("This guard cannot read files: protomask.fit was given no transform.")
        return paths, sources

    def _batch_size(self, wanted: int) -> int:
        return self.detector_set.extractor.batch_size(wanted, self.input_shape)

    def _cache(self, given: PathName | None) -> Path | None:
        return cache_root(given) if given else self.new_backbone.keywords.get("cache_dir")

    def check(
        self,
        id: Any,
        ood: Any = None,
        *,
        against: "Guard | PathName | None" = None,
        groups: Any = None,
        min_accepted: float | None = None,
        min_caught: float | None = None,
        min_accuracy: float | None = None,
        min_auroc: float | None = None,
        report: PathName | None = None,
        cache_dir: PathName | None = None,
    ) -> Check:
        """Test the guard at its own threshold, on images that it was not fitted or calibrated on.

        Args:
            id: Known images, as any set. With labels, they also give the accuracy.
            ood: Sets that it should reject, by name.
            against: An earlier guard or its file, to compare with on the same images.
            groups: Which images show one object, as in `calibrate`. One of each then counts.
            min_accepted: A floor under the share of `id` that is accepted, for `passed`.
            min_caught: The same for the share of each OOD set that is rejected.
            min_accuracy: The same for the accuracy.
            min_auroc: The same for the AUROC on each OOD set.
            report: An HTML page to write, with the worst mistakes.
            cache_dir: A folder to keep features in, so that a repeated check needs no pass.

        Returns:
            The shares and their intervals, which print as a table.

        Examples:
            >>> check = protomask.load("shipped.guard").check("pets/test", {"far": "other"})
            >>> check["caught", "far"].value
            1.0
        """
        page = output_file(report, "report") if report else None
        if isinstance(against, str | os.PathLike):
            against = protomask.load(against)
        floors = dict(
            accepted=min_accepted, caught=min_caught, accuracy=min_accuracy, auroc=min_auroc
        )
        return check_guard(self, against, id, ood, groups, floors, page, cache_dir)

    def nearest(self, images: Any, k: int = 3) -> list[list[Neighbour]]:
        """Find the training images that are most like new ones. It needs a guard of `learn`.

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
        if self.training_previews is None:
            raise InputError(
                "This guard has no training images. `learn` writes them to a second file, "
                f"model.guard{PRIVATE}, which must lie beside the guard."
            )
        features = self.extract(self.prepared(images)).pooled
        return [[found for found, _ in row] for row in self.training_previews.nearest(features, k)]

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
        monitor = Monitor(self.calibrated().scores.cpu().numpy(), false_alarm)
        if state is not None:
            file = Path(state).expanduser()
            monitor.load_state_dict(read_json(file, "monitor's state", limits.SETTINGS_BYTES))
        return monitor

    def save(self, path: PathName, weights: bool | None = None) -> None:
        """Write the guard as one safetensors file, which holds no image, name or path.

        The training images of `nearest` go to a second file, `PATH.private`.

        Args:
            path: The file. It replaces only another guard.
            weights: Put the model in, so that `load` needs nothing else. That takes a guard of a
                checkpoint. Without it, the file holds a fingerprint of the weights. By default
                they go in only if the guard was loaded with them.

        Examples:
            >>> protomask.load("shipped.guard").save("small.guard", weights=False)
            >>> protomask.load("small.guard", "weights.ckpt").detector
            'consensus'
        """
        weights = self.holds_weights if weights is None else weights
        write_guard(self, output_file(path, "guard"), weights)

    def export(self, path: PathName, resize: bool = False) -> None:
        """Write one ONNX graph, from a batch of `images` to `label`, `score`, `p_value`, `is_ood`.

        A guard for defects adds `heatmap`. It needs the `onnx` extra, and refuses a graph whose
        scores are not PyTorch's.

        Args:
            path: The file.
            resize: Take one decoded image of any size instead: `image`, uint8, H x W x 3.

        Examples:
            >>> protomask.load("shipped.guard").export("pets.onnx", resize=True)
        """
        export_guard(self, output_file(path, "ONNX graph"), resize)

    def __repr__(self) -> str:
        model = self.spec.name if self.spec else type(self.model).__name__
        model += f", {len(self.names)} classes" if self.has_classes else ", without classes"
        guarantee = guarantee_text(self) if self.calibration else "It is not calibrated."
        return (
            f"Guard of {model}\nDetector: {self.detector}\nTransform: {self.transform}\n{guarantee}"
        )

    def prepared(self, images: Any) -> Tensor:
        # Any images as a batch on the model's device.
        device, paths = self.ready(), paths_in(images)
        sources, places = self.selection.sources, [Path(path).expanduser() for path in paths]
        if any(
            each.is_dir() or (each.exists() and sources.needs_a_reader(each)) for each in places
        ):
            images = [image for path in paths for _, image in named_images(path, sources)]
            if not images:
                raise InputError(f"There is no image in {some(paths)}.")
        batch = as_batch(images, self.detector_set.transform)
        if len(batch):
            check_input_shape(batch.shape[1:], self.input_shape, self.takes_any_size)
        if batch.is_cpu or not self._looked:  # on a GPU, looking makes the host wait
            self._looked = self._looked or batch.is_floating_point()
            refuse_raw(batch, self.detector_set.transform, self.takes_signed)
        return moved(batch, device)

    @torch.no_grad()
    def extract(self, images: Tensor) -> Features:
        if not is_exporting() and len(images) == 0:
            head = self.detector_set.extractor.head
            return Features(head.weight[:0], head(head.weight[:0]))
        try:
            return self.detector_set.extract(images)
        except MODEL_ERRORS as error:
            if is_exporting() or images.shape[1:] == self.input_shape:
                raise
            given, fitted = (" x ".join(map(str, s)) for s in (images.shape[1:], self.input_shape))
            raise InputError(
                f"The model fails on images of {given}; it was fitted on {fitted}: {reason(error)}."
            ) from error

    @torch.no_grad()
    def verdict(self, images: Tensor, features: Features | None = None) -> Verdict:
        # `features` are those of the `images`, if a faster form of the model has given them.
        thresholds, features = self.calibrated(), features or self.extract(images)
        label, score = features.logits.argmax(dim=1), self.detector_set(features, images)[:, 0]
        p_value, is_ood = thresholds(label, score)
        return Verdict(
            label if self.has_classes else torch.full_like(label, -1), score, p_value, is_ood
        )

    def calibrated(self) -> Thresholds:
        if self.calibration is None:
            raise InputError("This guard has no threshold yet. Call calibrate(held_out_loader).")
        return self.calibration

    def ready(self) -> torch.device:
        # The model's device. The detector and the threshold follow it there.
        if self._device != (device := device_of(self.model)):
            self.follow_model()
        return device

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`to`, `cuda` and `half` act on the model."""
        self.detector_set._apply(fn, recurse)
        self.follow_model()
        return self

    def follow_model(self) -> None:
        self._device, device = device_of(self.model), self.detector_set.follow_model()
        if self.calibration is not None and self.calibration.scores.device != device:
            self.calibration.to(device)
