"""The `Guard` class: a classifier with a fitted OOD detector and a calibrated threshold."""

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
from protomask.errors import InputError, check_counts, naming_keywords, option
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
    """A classifier that also tells whether each image is out-of-distribution (OOD).

    A guard consists of a model, a fitted OOD detector and a threshold. The detector gives each
    image a score, and an image whose score is below the threshold is rejected as OOD. Call the
    guard on images to get their predicted classes and these decisions.

    Get a guard from `protomask.fit`, `protomask.learn` or `protomask.load`. A guard from `fit` has
    no threshold until you call `calibrate`.

    The guard keeps its own copy of the model, on the same device as the original. So further
    training of your model does not change the guard, and the guard never changes your model.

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
        # These four objects are the guard's state. The last three are frozen dataclasses, which
        # only the methods of this class replace.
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
        """A short hash that identifies the weights, preprocessing, detector and thresholds.

        The server's replies give this hash under the key `guard`. Saving and loading the guard do
        not change it.
        """
        return self._judge().id

    @property
    def model(self) -> nn.Module:
        """The guard's own copy of the classifier."""
        return self.detector_set.extractor.model

    @property
    def transform(self) -> Transform | None:
        """The preprocessing that resizes and normalises an image for the model.

        It is None for a guard that accepts only float tensors that are already preprocessed.
        """
        return self.detector_set.transform

    @property
    def detector(self) -> str:
        """The name of the OOD detector, such as `consensus` or `himplos`."""
        return registry.name_of(self.detector_set.sole_detector)

    @property
    def settings(self) -> dict[str, Any]:
        """The OOD detector's settings, including any values that were chosen during fitting."""
        return registry.settings_of(self.detector_set.sole_detector)

    @property
    def classes(self) -> tuple[str, ...] | None:
        """The class names in the order of the model's outputs, or None if they are unknown.

        You can assign new names to this property.
        """
        return self._provenance.classes

    @classes.setter
    def classes(self, names: Sequence[str] | None) -> None:
        classes = None if names is None else tuple(map(str, names))
        self._provenance = replace(self._provenance, classes=classes)

    @property
    def tpr(self) -> float | None:
        """The fraction of in-distribution images that the threshold guarantees to accept.

        It is None before `calibrate` is called, and for a threshold that was set by hand.
        """
        return self._calibration.thresholds.tpr if self._calibration else None

    @property
    def confidence(self) -> float | None:
        """The probability that the threshold accepts at least `tpr` of in-distribution images.

        This is the `confidence` argument that was given to `calibrate`, such as 0.9. It is a
        probability because the calibration images are a random sample. If it is None, the
        acceptance rate `tpr` is guaranteed only on average over such samples.
        """
        return self._calibration.thresholds.confidence if self._calibration else None

    @property
    def threshold(self) -> float | None:
        """The score below which an image is rejected as OOD, or None before calibration."""
        return self._calibration.thresholds.common if self._calibration else None

    @property
    def thresholds(self) -> tuple[float, ...] | None:
        """The OOD threshold for each predicted class, or None before calibration.

        All entries equal `threshold`, unless the guard was calibrated with `per_class=True`.
        """
        return tuple(self._calibration.thresholds.by_class()) if self._calibration else None

    @property
    def catches(self) -> Mapping[str, Mapping[str, float]]:
        """The rejection rate on each OOD dataset that was given to `calibrate`.

        This is a dict from dataset names to dicts with these keys:

        - `images`: the number of images in the dataset.
        - `rejected`: the fraction of them that the guard rejects as OOD.
        - `low` and `high`: the bounds of that fraction's 95 % confidence interval.
        """
        return self._calibration.catches if self._calibration else {}

    @property
    def shows_defects(self) -> bool:
        """Whether the guard can locate defects within an image. `heatmaps` needs such a guard."""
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
        """Set the OOD threshold so that a chosen fraction of in-distribution images is accepted.

        The threshold is computed from held-out in-distribution images. They must not have been used
        to train the model or to fit the detector.

        If you give no images, a calibrated guard reuses the scores from its last calibration. An
        uncalibrated guard looks for a held-out split, in the model's checkpoint or in the dataset
        that was given to `fit`.

        Args:
            loader: The held-out images, as a folder, a data loader or any other dataset. They need
                no labels. Blank or noisy images, and images that were used for fitting, are
                skipped, and their number is reported.
            tpr: The fraction of new in-distribution images to accept (the true positive rate). By
                default, this guarantee holds on average over random calibration sets.
            confidence: The required probability, such as 0.9, that the threshold accepts at least
                `tpr` of the images. Give it if a guarantee on average is not enough.
            threshold: A score to use as the threshold, instead of computing one from `tpr`. The
                guard then guarantees nothing.
            per_class: Whether to set a threshold for each predicted class, so that the guarantee
                holds within each class that has enough calibration images.
            ood: OOD datasets to test the threshold on, such as a dict from names to folders. The
                fraction rejected of each is stored in `catches`. They never affect the threshold.
            groups: Which images show the same object. Only one image per object then counts towards
                the guarantee. Give a column name if the dataset is a table, a regular expression
                for the file names, a list with one group name per image, or `similar` to group
                images that look alike.
            unknown: The names of subfolders or classes in `loader` whose images should be rejected.
                Those images are used as an OOD dataset, `catches["unknown"]`, and never affect the
                threshold.
            all_good: Confirms that no image in `loader` shows a defect. This applies only to a
                guard that finds defects, which must be calibrated on defect-free images. Such a
                guard raises an error if `loader` has several subfolders that are not class names,
                such as `good/` and `scratched/`. Set `all_good` if all of them are defect-free.
                Otherwise, name the defective subfolders in `unknown`. The guard also needs this
                confirmation if many of the parts look far worse than its earlier calibration parts.
                A few parts that are far unlike the others are left out even then.

        Returns:
            This guard, which is changed in place.

        Examples:
            >>> guard = protomask.fit("weights.ckpt", "pets/train")
            >>> guard = guard.calibrate("pets/held_out", tpr=0.9, ood={"far": "other"})
            >>> guard.catches["far"]["images"]
            20
            >>> guard.calibrate(threshold=0.5).threshold
            0.5
        """
        if per_class and not self._provenance.has_classes:
            raise InputError(f"{option('per_class', True)} needs classes, and this guard has none.")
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
            self._calibration = calibrate(detector_set, provenance, earlier, given, target, runtime)
        # The training features were kept only to find leaks into the calibration set.
        self._provenance = replace(self._provenance, training_rows=None)
        self._follow_model()
        return self

    def forward(self, images: Any) -> Verdict:
        """Classify a batch of images, and decide for each whether it is out-of-distribution.

        Call it as `guard(images)`, as with any PyTorch module. The guard must be calibrated.

        Args:
            images: A float tensor that is already preprocessed for the model. If the guard has a
                `transform`, you may also give a uint8 batch, H x W x 3 arrays, PIL images, image
                files, folders, or a dataset file such as an `.npz`.

        Returns:
            A `Verdict`, whose tensors `label`, `score`, `p_value` and `is_ood` each have one entry
            per image.

        Examples:
            >>> verdict = protomask.load("shipped.guard")(["pets/test/red/002.png"])
            >>> verdict.label.tolist()
            [2]
        """
        judge = self._judge()
        return judge.judge(judge.batch_of(images)).verdict

    @torch.no_grad()
    def score(self, images: Any) -> Tensor:
        """Return the OOD detector's score for each image. This works without calibration.

        Args:
            images: A batch of images, in any form that `guard(images)` accepts.

        Returns:
            A float64 tensor with one score per image. A higher score means that the image looks
            more in-distribution.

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
        """Classify any number of images, and yield each image's class and OOD decision.

        The images are read lazily, one batch at a time, so they need not fit in memory.

        Args:
            images: An image, a folder, a list of images and folders, or any other dataset.
            report: The path of an HTML report, which is written when the iteration ends. If you ask
                for a report, unreadable files are skipped and listed in it.
            heatmaps: A folder in which to save each image with its anomaly map drawn over it. This
                needs a guard that finds defects.
            only_rejected_maps: Whether to save heatmaps only for the rejected images.
            batch_size: The number of images per batch.
            skip_unreadable: Whether to skip a file that cannot be decoded, with a warning, instead
                of raising an error.
            jpeg_decoder: The library that decodes JPEG files: `pillow` or `libjpeg9`.
            tuned: Whether to use a copy of the model that is optimised for fast inference. The copy
                is used only if its outputs match the original's.
            cache_dir: A folder in which to cache the optimised model. The default is the folder
                that was given to `fit`, if any.

        Returns:
            An iterator with one named tuple per image. Its fields are `path`, the predicted class's
            `label` and `name`, `score`, `p_value` and `is_ood`. Images in memory get the paths
            `#0`, `#1` and so on.

            A guard that finds defects adds three fields. `worst_x` and `worst_y` are the pixel
            coordinates of the most anomalous spot. `defect_share` is the fraction of the image's
            area that is anomalous.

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
        """Return an anomaly map for each image, which shows where the image looks defective.

        This needs a guard that was made by `protomask.learn` with `defects=True`.

        Args:
            images: An image, a folder, a list of images and folders, or any other dataset.

        Returns:
            An iterator with one float32 array per image, of that image's height and width. Higher
            values are more anomalous, and all maps share one scale. The maximum of a map is the
            negative of the image's score.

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
        """Write each image's class and OOD decision to a CSV file, in a job that can be resumed.

        The rows are in the order of the input. The CSV file appears only when it is complete.

        Args:
            images: The path of an image, a folder or a dataset file, or a list of such paths.
            out: The path of the CSV file. A JSON file with the guard's `id` and the row counts is
                written beside it, under the same name with `.json` appended.
            resume: Whether to reuse the rows that an interrupted call with this guard has finished.
            heatmaps: A folder in which to save each image with its anomaly map drawn over it. This
                needs a guard that finds defects.
            only_rejected_maps: Whether to save heatmaps only for the rejected images.
            batch_size: The number of images per batch.
            skip_unreadable: Whether to continue after a file that cannot be decoded. That file's
                row gives the reason in the column `error`.
            jpeg_decoder: The library that decodes JPEG files: `pillow` or `libjpeg9`.
            tuned: Whether to use a copy of the model that is optimised for fast inference. The copy
                is used only if its outputs match the original's.
            cache_dir: A folder in which to cache the optimised model. The default is the folder
                that was given to `fit`, if any.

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
        """Return an ASGI application that serves this guard's predictions over HTTP.

        It is the application that `protomask serve` runs. You can run it with any ASGI server, or
        mount it in your own application. It needs the `serve` extra.

        Args:
            token: A secret that requests to `/predict` and `/metrics` must send, in the header
                `Authorization: Bearer TOKEN`. By default, no authentication is required.
            max_bytes: The largest request body, in bytes. A larger one gets HTTP status 413.
            max_pixels: The maximum number of pixels per image. A larger image gets status 422. The
                images in one request may total `4 * max_pixels`, and a request with more gets
                status 413.
            max_queue: The most requests in progress at once. Further requests get status 503.
            batch_size: The largest number of images per batch.
            tuned: Whether to use a copy of the model that is optimised for fast inference. The copy
                is used only if its outputs match the original's.
            cache_dir: A folder in which to cache the optimised model. The default is the folder
                that was given to `fit`, if any.

        Returns:
            A Starlette application. Its model has already been warmed up.

        Examples:
            >>> [route.path for route in protomask.load("shipped.guard").app().routes]
            ['/predict', '/health', '/metrics']
        """
        # The import is local because the server needs the optional `serve` extra.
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
        all_good: bool = False,
        min_accepted: float | None = None,
        min_caught: float | None = None,
        min_accuracy: float | None = None,
        min_auroc: float | None = None,
        report: PathName | None = None,
        cache_dir: PathName | None = None,
    ) -> Check:
        """Measure on test data how many images the guard's threshold accepts and rejects.

        Images that were used to fit or calibrate the guard are left out of the test.

        The `min_` arguments set requirements. If the guard misses any of them, the result's
        `passed` is False.

        Args:
            id: In-distribution test images, as a folder, a data loader or any other dataset. If
                they have labels, the classification accuracy is measured too.
            ood: OOD datasets that the guard should reject, such as a dict from names to folders.
            against: Another guard, or its file, to compare with on the same images.
            groups: Which images show the same object, as in `calibrate`. Only one image per group
                is then counted.
            all_good: Confirms that no image in `id` shows a defect. A guard that finds defects
                otherwise raises an error if `id` has several subfolders that are not class names.
            min_accepted: The minimum fraction of in-distribution images that the guard must accept.
            min_caught: The minimum fraction of each OOD dataset that the guard must reject.
            min_accuracy: The lowest acceptable classification accuracy, as a fraction.
            min_auroc: The lowest acceptable AUROC on each OOD dataset, as a fraction.
            report: The path of an HTML report to write, which also shows the worst mistakes.
            cache_dir: A folder in which to cache features, so that a repeated check skips the
                model.

        Returns:
            A `Check`, which holds each metric with its 95 % confidence interval, and prints as a
            table.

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
        return check_guard(candidate, rival, id, ood, groups, all_good, floors, page)

    def nearest(self, images: Any, k: int = 3) -> list[list[Neighbour]]:
        """Find the `k` training images that are most similar to each given image.

        This needs a guard that was made by `protomask.learn`.

        Args:
            images: A batch of images, in any form that `guard(images)` accepts.
            k: The number of training images to find for each image.

        Returns:
            For each image, a list of training images, with the most similar first. Each entry has a
            `path`, a class `name`, and the cosine `similarity` of the two images' features.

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
                f"model.guard{PRIVATE}, which must be in the same folder as the guard file."
            )
        batch = self._batch_of(images)
        features = extract(self.detector_set, batch, self._provenance.input_form.shape)
        return [[found for found, _ in row] for row in previews.nearest(features.pooled, k)]

    def monitor(self, false_alarm: float = 0.01, state: Any = None) -> Monitor:
        """Create a `Monitor`, which raises an alarm if this guard's inputs drift over time.

        Args:
            false_alarm: The highest probability that the monitor ever raises an alarm on a stream
                of images that has not drifted.
            state: A file written by `Monitor.save`, from which to continue.

        Returns:
            The monitor. Pass each of the guard's results to its `update` method.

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
        """Save the guard as one safetensors file, which `protomask.load` reads.

        The file holds no images, file names or paths. A guard may keep thumbnails and paths of its
        training images, which the method `nearest` uses. Those are saved in a second file,
        `PATH.private`.

        Args:
            path: The file to write. An existing file is overwritten only if it is a guard file.
            weights: Whether to include the model's weights. If True, `load` needs no other file.
                This requires a guard that was made from a checkpoint rather than an `nn.Module`. If
                False, the file holds only a hash of the weights, and `load` needs the model too. By
                default, the weights are included if the guard was made by `protomask.learn`, or was
                loaded from a file that included them.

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
        """Export the model, the OOD detector and the threshold as one ONNX graph.

        The graph's input is a batch called `images`. Its outputs are `label`, `score`, `p_value`
        and `is_ood`, and also `heatmap` for a guard that finds defects.

        This needs the `onnx` extra. An error is raised if the graph's scores differ from PyTorch's
        on a test batch.

        Args:
            path: The ONNX file to write.
            resize: Whether the graph also does the resizing. Its input is then called `image`, and
                is one uint8 image of any size, with shape H x W x 3.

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
        """Return a `Judge`, which bundles the preprocessing, model, detector and thresholds."""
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
        """Return a copy of the guard's inference settings, with these three options replaced."""
        cache = cache_root(cache_dir) if cache_dir else self._runtime.cache_dir
        return replace(self._runtime, batch_size=batch_size, tuned=tuned, cache_dir=cache)

    def _checked_sources(self, images: Any, jpeg_decoder: str, skip_unreadable: bool) -> Sources:
        """Validate any paths in `images`, and return a `Sources` object for reading them.

        `Sources` holds the options for reading files, including `jpeg_decoder` and
        `skip_unreadable`. An error is raised if a path does not exist, or if paths are given to a
        guard that has no transform to preprocess image files.
        """
        sources = replace(
            self._reader.sources, jpeg_decoder=jpeg_decoder, skip_unreadable=skip_unreadable
        )
        paths = paths_in(images)
        check_exist(paths, sources)
        if paths and self.transform is None:
            raise InputError(
                "This guard cannot read files, because protomask.fit was given no transform. "
                "Give it float tensors, or fit it again with transform=."
            )
        return sources

    def _batch_of(self, images: Any) -> Tensor:
        self._follow_model_if_moved()
        return moved(self._reader.batch_of(images), self._device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Convert the model for `guard.to()`, `guard.cuda()` or `guard.half()`.

        The OOD detector and the thresholds move to the model's new device, but keep their
        floating-point type.
        """
        self.detector_set._apply(fn, recurse)
        self._follow_model()
        return self

    def _follow_model_if_moved(self) -> None:
        """Move the detector and the thresholds if the model has moved to another device.

        That happens when the user moves only the model, as with `guard.model.cuda()`.
        """
        if self._device != device_of(self.model):
            self._follow_model()

    def _follow_model(self) -> None:
        """Put the detector and the thresholds on the model's device."""
        self._device = device_of(self.model)
        device = self.detector_set.follow_model()
        if self._calibration and self._calibration.scores.device != device:
            self._calibration.thresholds.to(device)
