"""A classifier with a fitted detector and a calibrated threshold."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from protomask import limits
from protomask.data.preprocessing.transform import Transform
from protomask.data.scanning import check_exist, paths_in
from protomask.data.sources import Sources
from protomask.data.text import read_json
from protomask.detectors import registry
from protomask.detectors.detector_set import DetectorSet
from protomask.engine.cache import cache_root
from protomask.engine.runtime import PLAIN, Runtime
from protomask.errors import InputError, check_counts, naming_keywords
from protomask.files import PRIVATE, PathName, output_file
from protomask.guard.calibrating import CalibrationImages, calibrate, recalibrate
from protomask.guard.calibration import Calibration, Target
from protomask.guard.check_results import Check
from protomask.guard.checking import Candidate, check_guard
from protomask.guard.conformal import TPR
from protomask.guard.deploying.batch_job import BatchJob
from protomask.guard.deploying.onnx_export import export_guard
from protomask.guard.deploying.service import Service
from protomask.guard.file_format import GuardParts
from protomask.guard.heatmaps import (
    check_has_maps,
    heatmaps_of,
    maps_folder_of,
    with_folder_of_maps,
)
from protomask.guard.inputs import InputReader
from protomask.guard.judge import Judge, Verdict, extract
from protomask.guard.monitor import Monitor
from protomask.guard.neighbours import Neighbour
from protomask.guard.predicting import Report, predictions
from protomask.guard.provenance import Provenance
from protomask.guard.reading import read_guard
from protomask.guard.summaries import guarantee_text
from protomask.guard.writing import write_guard
from protomask.models.fast.channels_last import gains_by_channels_last
from protomask.models.hardware import device_of, moved
from protomask.reports.verdicts import Row


class Guard(nn.Module):
    """A classifier with a fitted detector and, once calibrated, a threshold.

    It is made by `fit`, `learn` or `load`, and holds a copy of the model on the same device.
    Nothing that is done to either can change the other.

    Examples:
        >>> guard = protomask.load("shipped.guard")
        >>> guard(["other/000.png"]).is_ood.tolist()
        [True]
    """

    def __init__(
        self,
        detector_set: DetectorSet,
        provenance: Provenance,
        calibration: Calibration | None = None,
        runtime: Runtime = PLAIN,
    ) -> None:
        super().__init__()
        # A guard is these four parts. The last three are frozen, and only this class replaces them.
        self.detector_set = detector_set
        self._provenance = provenance
        self._calibration = calibration
        self._runtime = runtime

        form = provenance.input_form
        self._reader = InputReader(detector_set.transform, form, provenance.selection.sources)
        self._follow_model()
        if gains_by_channels_last(detector_set.extractor, form.shape):
            detector_set.extractor.channels_last = form.shape

    @property
    def id(self) -> str:
        """A short hash of all that decides a verdict. The server's replies give it as `guard`."""
        return self._judge().id

    @property
    def model(self) -> nn.Module:
        """The guard's own copy of the classifier."""
        return self.detector_set.extractor.model

    @property
    def transform(self) -> Transform | None:
        """How an image becomes the model's input. It is None for a guard that takes only floats."""
        return self.detector_set.transform

    @property
    def detector(self) -> str:
        """The detector's name."""
        return registry.name_of(self.detector_set.sole_detector)

    @property
    def settings(self) -> dict[str, Any]:
        """The detector's settings, with the defaults that fitting chose."""
        return registry.settings_of(self.detector_set.sole_detector)

    @property
    def classes(self) -> tuple[str, ...] | None:
        """The class names, if they are known. You may set them."""
        return self._provenance.classes

    @classes.setter
    def classes(self, names: Sequence[str] | None) -> None:
        classes = None if names is None else tuple(map(str, names))
        self._provenance = replace(self._provenance, classes=classes)

    @property
    def tpr(self) -> float | None:
        """The share of in-distribution images that the guard guarantees to accept.

        It is None before `calibrate`, and for a threshold that was set by hand.
        """
        return self._calibration.thresholds.tpr if self._calibration else None

    @property
    def confidence(self) -> float | None:
        """The probability with which that guarantee holds. None means in expectation."""
        return self._calibration.thresholds.confidence if self._calibration else None

    @property
    def threshold(self) -> float | None:
        """The score below which an image is OOD. It is None before `calibrate`."""
        return self._calibration.thresholds.common if self._calibration else None

    @property
    def thresholds(self) -> tuple[float, ...] | None:
        """The threshold for each predicted class. Without `per_class`, all are `threshold`."""
        return tuple(self._calibration.thresholds.by_class()) if self._calibration else None

    @property
    def catches(self) -> Mapping[str, Mapping[str, float]]:
        """For each OOD set of `calibrate`: `images`, the share `rejected`, `low` and `high`."""
        return self._calibration.catches if self._calibration else {}

    @property
    def shows_defects(self) -> bool:
        """Whether the guard judges patches, and so has `heatmaps`."""
        return self.detector_set.sole_detector.has_maps

    @property
    def provenance(self) -> Provenance:
        return self._provenance

    @property
    def calibration(self) -> Calibration | None:
        return self._calibration

    @naming_keywords(id="loader")
    def calibrate(
        self,
        loader: Any = None,
        tpr: float = TPR,
        confidence: float | None = None,
        *,
        threshold: float | None = None,
        per_class: bool = False,
        ood: Any = None,
        groups: Any = None,
        unknown: Sequence[str] = (),
        all_good: bool = False,
    ) -> "Guard":
        """Set the threshold from in-distribution images that neither training nor `fit` has seen.

        Args:
            loader: Those images, as any set. They need no labels. Those that were fitted on, and
                blank or noisy ones, are left out and counted. Without a set, a calibrated guard
                uses its stored scores. Any other guard uses the held-out part of the checkpoint,
                or of the set that `fit` was given.
            tpr: The share of new in-distribution images to accept, on average over calibration
                sets.
            confidence: Keep that guarantee for this share of calibration sets.
            threshold: A score to use as the threshold, in place of `tpr`. It has no guarantee.
            per_class: Keep the guarantee within each predicted class.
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
            >>> guard.calibrate(threshold=0.5).threshold
            0.5
        """
        is_tpr_unused = threshold is not None and tpr == TPR
        target = Target(None if is_tpr_unused else tpr, confidence, per_class, threshold)
        names = [unknown] if isinstance(unknown, str) else list(map(str, unknown))
        given = CalibrationImages(loader, ood, groups, names, all_good)
        self._follow_model_if_moved()
        detector_set, provenance, runtime = self.detector_set, self._provenance, self._runtime
        earlier = self._calibration
        if earlier and not given.needs_images:
            self._calibration = recalibrate(detector_set, provenance, earlier, ood, target, runtime)
        else:
            self._calibration = calibrate(detector_set, provenance, given, target, runtime)
        self._provenance = replace(self._provenance, training_rows=None)  # That frees memory.
        self._follow_model()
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
        judge = self._judge()
        return judge.judge(judge.batch_of(images)).verdict

    @torch.no_grad()
    def score(self, images: Any) -> Tensor:
        """Return the scores alone, which need no calibration.

        Args:
            images: A batch, as for a call.

        Returns:
            One float64 an image, higher for in-distribution ones.

        Examples:
            >>> protomask.fit("weights.ckpt", "pets/train").score(["other/000.png"]).shape
            torch.Size([1])
        """
        batch = self._batch_of(images)
        features = extract(self.detector_set, batch, self._provenance.input_form.shape)
        return self.detector_set(features, batch)[:, 0]

    def predict(
        self,
        images: Any,
        *,
        report: PathName | None = None,
        heatmaps: PathName | None = None,
        only_rejected_maps: bool = False,
        batch_size: int = 64,
        skip_unreadable: bool = False,
        jpeg_decoder: str = "pillow",
        tuned: bool = True,
        cache_dir: PathName | None = None,
    ) -> Iterator[Row]:
        """Judge any number of images, which are read only as rows are asked for.

        Args:
            images: An image, a folder, a list of those, or any other set.
            report: An HTML page to write after the last row. Unreadable files are then listed
                in it, and do not stop the run.
            heatmaps: With a guard for defects, a folder to write each image in, under its map.
            only_rejected_maps: Write only the rejected images to that folder.
            batch_size: Images at a time.
            skip_unreadable: Warn of a file that cannot be decoded, and go on.
            jpeg_decoder: `pillow` or `libjpeg9`.
            tuned: Run a faster form of the model, once it has given the same answer.
            cache_dir: A folder to keep that form in. By default the one that `fit` was given.

        Returns:
            A row for each image, with `path`, `label`, `name`, `score`, `p_value` and `is_ood`.
            A guard for defects adds `worst_x`, `worst_y` and `defect_share`.
            Images in memory have the paths `#0`, `#1` and so on.

        Examples:
            >>> guard = protomask.load("shipped.guard")
            >>> [row.path for row in guard.predict("other", report="other.html") if row.is_ood][:2]
            ['other/000.png', 'other/001.png']
        """
        runtime = self._runtime_with(batch_size, tuned, cache_dir)
        judge = self._judge()
        sources = self._checked_sources(images, jpeg_decoder, skip_unreadable)
        page = None
        if report:
            path = self._provenance.path
            title = f"Verdicts of {path.name}" if path else "Verdicts"
            page = Report(output_file(report, "report"), title, self._provenance.previews)
        folder = maps_folder_of(judge, heatmaps, only_rejected_maps)
        rows = predictions(judge, images, sources, runtime, page, folder)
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
        judge = self._judge()
        check_has_maps(judge)
        check_exist(paths_in(images), self._reader.sources)
        return heatmaps_of(judge, images)

    def predict_to_csv(
        self,
        images: PathName | Sequence[PathName],
        out: PathName,
        *,
        resume: bool = False,
        heatmaps: PathName | None = None,
        only_rejected_maps: bool = False,
        batch_size: int = 64,
        skip_unreadable: bool = False,
        jpeg_decoder: str = "pillow",
        tuned: bool = True,
        cache_dir: PathName | None = None,
    ) -> None:
        """Write one row for each file, in the source's order. The table appears once it is whole.

        Args:
            images: An image, a folder or any other source; or a list of those.
            out: The CSV file. A record beside it, with `.json` added, gives the guard's `id`.
            resume: Keep what a stopped call with this guard has done.
            heatmaps: With a guard for defects, a folder to write each image in, under its map.
            only_rejected_maps: Write only the rejected images to that folder.
            batch_size: The number of images in one pass.
            skip_unreadable: Give an unreadable file a row with the reason, under `error`.
            jpeg_decoder: `pillow` or `libjpeg9`.
            tuned: Run a faster form of the model, once it has given the same answer.
            cache_dir: A folder to keep that form in. By default the one that `fit` was given.

        Examples:
            >>> protomask.load("shipped.guard").predict_to_csv("other", "verdicts.csv", resume=True)
        """
        runtime = self._runtime_with(batch_size, tuned, cache_dir)
        judge = self._judge()
        sources = self._checked_sources(images, jpeg_decoder, skip_unreadable)
        table = output_file(out, "table of verdicts")
        folder = maps_folder_of(judge, heatmaps, only_rejected_maps)
        BatchJob(judge, runtime, paths_in(images), sources, table, folder, resume).run()

    def app(
        self,
        *,
        token: str | None = None,
        max_bytes: int = 2**25,
        max_pixels: int = limits.SERVED_IMAGE_PIXELS,
        max_queue: int = 64,
        batch_size: int = 32,
        tuned: bool = True,
        cache_dir: PathName | None = None,
    ) -> Any:
        """Build the ASGI app of `protomask serve`, to run or to mount. It needs the `serve` extra.

        Args:
            token: What `/predict` and `/metrics` then ask for, as `Authorization: Bearer TOKEN`.
            max_bytes: A longer body gets 413.
            max_pixels: A larger image gets 422. A form with over four times as many gets 413.
            max_queue: The requests that may be under way at once; a further one gets 503.
            batch_size: The most images that share a pass.
            tuned: Run a faster form of the model, once it has given the same answer.
            cache_dir: A folder to keep that form in. By default the one that `fit` was given.

        Returns:
            A Starlette application, whose model is warm.

        Examples:
            >>> [route.path for route in protomask.load("shipped.guard").app().routes]
            ['/predict', '/health', '/metrics']
        """
        # This imports the packages of the extra.
        from protomask.guard.deploying.server import Server

        check_counts(1, max_bytes=max_bytes, max_pixels=max_pixels, max_queue=max_queue)
        runtime = self._runtime_with(batch_size, tuned, cache_dir)
        service = Service(self._judge(), runtime, self.monitor(), max_pixels)
        return Server(service, token, max_bytes, max_queue).app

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
            against = Guard(*read_guard(Path(against).expanduser()))
        floors = {
            "accepted": min_accepted,
            "caught": min_caught,
            "accuracy": min_accuracy,
            "auroc": min_auroc,
        }
        candidate = self._as_candidate(cache_dir)
        rival = Guard._as_candidate(against, cache_dir) if against else None
        return check_guard(candidate, rival, id, ood, groups, floors, page)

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
        previews = self._provenance.previews
        if previews is None:
            raise InputError(
                "This guard has no training images. `learn` writes them to a second file, "
                f"model.guard{PRIVATE}, which must lie beside the guard."
            )
        batch = self._batch_of(images)
        features = extract(self.detector_set, batch, self._provenance.input_form.shape)
        return [[found for found, _ in row] for row in previews.nearest(features.pooled, k)]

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
        monitor = Monitor(self._required_calibration().scores.cpu().numpy(), false_alarm)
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
        if weights is None:
            weights = self._provenance.holds_weights
        self._follow_model_if_moved()
        parts = GuardParts(self.detector_set, self._provenance, self._calibration)
        write_guard(parts, output_file(path, "guard"), weights)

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
        export_guard(self._judge(), self.classes, output_file(path, "ONNX graph"), resize)

    def __repr__(self) -> str:
        provenance = self._provenance
        model = provenance.spec.name if provenance.spec else type(self.model).__name__
        classes = (
            f"{provenance.class_count} classes" if provenance.has_classes else "without classes"
        )
        guarantee = "It is not calibrated."
        if self._calibration:
            guarantee = guarantee_text(self._calibration, provenance.names)
        lines = [
            f"Guard of {model}, {classes}",
            f"Detector: {self.detector}",
            f"Transform: {self.transform}",
            guarantee,
        ]
        return "\n".join(lines)

    def _judge(self) -> Judge:
        """Gather all that decides a verdict, for the helpers that give verdicts."""
        thresholds = self._required_calibration().thresholds
        self._follow_model_if_moved()
        class_names = self._provenance.names if self._provenance.has_classes else None
        return Judge(self._reader, self.detector_set, thresholds, class_names)

    def _as_candidate(self, cache_dir: PathName | None) -> Candidate:
        runtime = self._runtime
        if cache_dir:
            runtime = replace(runtime, cache_dir=cache_root(cache_dir), tuned=True)
        return Candidate(self._judge(), self._provenance, self._required_calibration(), runtime)

    def _required_calibration(self) -> Calibration:
        if self._calibration is None:
            raise InputError("This guard has no threshold yet. Call calibrate(held_out_loader).")
        return self._calibration

    def _runtime_with(self, batch_size: int, tuned: bool, cache_dir: PathName | None) -> Runtime:
        """Return the guard's runtime, with the options of one call."""
        cache = cache_root(cache_dir) if cache_dir else self._runtime.cache_dir
        return replace(self._runtime, batch_size=batch_size, tuned=tuned, cache_dir=cache)

    def _checked_sources(self, images: Any, jpeg_decoder: str, skip_unreadable: bool) -> Sources:
        """Return how one call reads its files, once it is known that the guard can read them."""
        sources = replace(
            self._reader.sources, jpeg_decoder=jpeg_decoder, skip_unreadable=skip_unreadable
        )
        paths = paths_in(images)
        check_exist(paths, sources)
        if paths and self.transform is None:
            raise InputError("This guard cannot read files: protomask.fit was given no transform.")
        return sources

    def _batch_of(self, images: Any) -> Tensor:
        self._follow_model_if_moved()
        return moved(self._reader.batch_of(images), self._device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Let `to`, `cuda` and `half` act on the model. The other parts keep their precision."""
        self.detector_set._apply(fn, recurse)
        self._follow_model()
        return self

    def _follow_model_if_moved(self) -> None:
        """Catch up with a model that was moved by itself, as by `guard.model.cuda()`."""
        if self._device != device_of(self.model):
            self._follow_model()

    def _follow_model(self) -> None:
        """Put the detector and the thresholds on the model's device."""
        self._device = device_of(self.model)
        device = self.detector_set.follow_model()
        if self._calibration and self._calibration.scores.device != device:
            self._calibration.thresholds.to(device)
