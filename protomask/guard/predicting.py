"""Running a guard on any number of images, and yielding one result row per image."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby, islice
from pathlib import Path
from typing import Any, NamedTuple

import torch
from PIL import Image
from torch import Tensor

from protomask.data.fingerprints import weights_fingerprint
from protomask.data.preprocessing.batches import as_batch, as_pixels, preview, required
from protomask.data.preprocessing.transform import Transform
from protomask.data.scanning import Decoded, paths_in, scan_paths
from protomask.data.sources import Sources
from protomask.data.streams import as_set
from protomask.detectors.detector_set import DetectorSet
from protomask.engine.backbone import log_path
from protomask.engine.cache import FeatureCache, hash_of
from protomask.engine.runtime import Runtime
from protomask.errors import InputError, option, some, warn
from protomask.guard.heatmaps import (
    MapsFolder,
    as_image,
    drawn,
    drawn_preview,
    findings_of,
    images_in_memory,
)
from protomask.guard.judge import Judge, Judgement
from protomask.guard.neighbours import TrainingPreviews
from protomask.guard.summaries import rejections_text
from protomask.log import log
from protomask.models.extraction.features import Extractor
from protomask.models.fast.tuned import TunedExtractor
from protomask.models.hardware import device_of, moved
from protomask.outputs.drawings import write_drawing
from protomask.reports.text import wrapped
from protomask.reports.verdict_page import VerdictPage
from protomask.reports.verdicts import DefectPrediction, Prediction, Row


class _NamedBatch(NamedTuple):
    names: Sequence[str]
    batch: Tensor
    #: The original file or pixels of each image, and its width and height before resizing. These
    #: two fields are needed only for anomaly maps.
    originals: Sequence[Any] = ()
    sizes: Sequence[tuple[int, int]] = ()


class Judged(NamedTuple):
    """One image's prediction, and its anomaly map if the detector computes maps."""

    row: Row
    anomaly_map: Tensor | None


class Predictor:
    """Runs a guard on batches of images, to get each image's class, score and OOD decision.

    If `runtime.tuned` is set, it runs a copy of the model that is optimised for inference.
    """

    def __init__(self, judge: Judge, runtime: Runtime) -> None:
        self.judge = judge
        self.extractor = judge.detector_set.extractor
        if runtime.tuned:
            self.extractor = _tuned(self.extractor, runtime.cache_dir)
        wanted = runtime.batch_size or 64
        self.batch_size = self.extractor.batch_size(wanted, judge.reader.form.shape)
        detectors = judge.detector_set.detectors
        self._detector_set = DetectorSet(self.extractor, detectors, judge.transform)
        self._thresholds = judge.thresholds.by_class()

    @torch.no_grad()
    def rows(self, names: Sequence[str], batch: Tensor) -> tuple[list[Prediction], Judgement]:
        """Run the model and the OOD detector on a batch of images, whose paths are `names`.

        Return two values: a list with one `Prediction` per image, and a `Judgement` that holds the
        whole batch's result tensors, features and anomaly maps.
        """
        # A uint8 batch was already validated during decoding.
        if batch.is_floating_point():
            batch = self.judge.reader.batch_of(batch)
        self.judge.detector_set.follow_model()
        batch = moved(batch, device_of(self.extractor.model))
        judgement = self.judge.judge(batch, self._detector_set.extract(batch))

        columns = [column.tolist() for column in judgement.verdict]
        class_names, rows = self.judge.class_names, []
        for name, label, score, p_value, is_ood in zip(names, *columns, strict=True):
            class_name = class_names[label] if class_names else None
            rows.append(Prediction(name, label, class_name, score, p_value, is_ood))
        return rows, judgement

    def located(
        self, rows: Sequence[Prediction], maps: Tensor | None, sizes: Sequence[tuple[int, int]]
    ) -> list[Judged]:
        """Add to each image's prediction where the worst defect is, and how much area is anomalous.

        `rows` holds the predictions, `maps` the anomaly maps, and `sizes` each image's original
        (width, height). Return one (prediction, anomaly map) pair per image.

        If `maps` is None, each pair is (unchanged prediction, None).
        """
        if maps is None:
            return [Judged(row, None) for row in rows]
        judged = []
        for row, anomaly_map, size in zip(rows, maps.cpu(), sizes, strict=True):
            findings = findings_of(anomaly_map, size, self._thresholds[row.label], row.is_ood)
            judged.append(Judged(DefectPrediction(*row, *findings), anomaly_map))
        return judged

    def judged_or_errors(self, names: Sequence[str], decoded: Decoded) -> list[Judged | InputError]:
        """Run the guard on the `decoded` images, and return one result for each name in `names`.

        The result is the image's prediction and anomaly map, or an `InputError` if the image could
        not be decoded.
        """
        judged = []
        if readable := decoded.readable(names):
            rows, judgement = self.rows(readable, decoded.batch)
            judged = self.located(rows, judgement.maps, decoded.sizes)
        remaining = iter(judged)
        return [decoded.errors.get(place) or next(remaining) for place in range(len(names))]

    def heatmap(self, original: Any, judged: Judged, max_side: int | None = None) -> Image.Image:
        """Return the `original` image with the anomaly map in `judged` drawn over it.

        An image with a side longer than `max_side` pixels is scaled down first.
        """
        assert judged.anomaly_map is not None
        image = as_image(original, self.judge.transform)
        if max_side:
            image.thumbnail((max_side, max_side))
        return drawn(image, judged.anomaly_map, self._thresholds[judged.row.label])


def _tuned(plain: Extractor, cache_dir: Path | None) -> TunedExtractor:
    store = None
    if cache_dir:
        store = FeatureCache(cache_dir, hash_of(weights_fingerprint(plain.model)))
    return TunedExtractor(plain.model, plain.layout, head=plain.head, store=store)


@dataclass(frozen=True)
class Report:
    """The settings for the HTML report of a prediction run, which is written when the run ends."""

    path: Path
    title: str
    #: Thumbnails of the training images. The most similar are shown beside each rejected image.
    previews: TrainingPreviews | None


def predictions(
    judge: Judge,
    images: Any,
    sources: Sources,
    runtime: Runtime,
    report: Report | None,
    maps_folder: MapsFolder | None,
) -> Iterator[Row]:
    """Yield each image's predicted class and OOD decision, reading the images lazily.

    Heatmaps are saved in `maps_folder`, if it is given. After the last image, a summary is logged,
    and any HTML `report` is written.
    """
    predictor, page = Predictor(judge, runtime), VerdictPage()

    def skip(error: InputError) -> None:
        refuse_unreadable(error, is_allowed=bool(report) or sources.skip_unreadable)
        warn(f"{error} It is skipped.")
        page.unreadable.append(str(error))

    count = rejected = 0
    for names, batch, originals, sizes in _named_batches(images, sources, predictor, skip):
        rows, judgement = predictor.rows(names, batch)
        for place, judged in enumerate(predictor.located(rows, judgement.maps, sizes)):
            row = judged.row
            count += 1
            rejected += row.is_ood
            if report:
                page.add(row, partial(_previews, judge, report, batch, judgement, place, row))
            if maps_folder and maps_folder.wants(row.is_ood):
                heatmap = predictor.heatmap(originals[place], judged)
                write_drawing(maps_folder.file_for(count, row.path), heatmap)
            yield row

    finding = rejections_text(rejected, count, judge.thresholds)
    if count:
        log_path(predictor.extractor)
        log(wrapped([finding]))
    if page.unreadable:
        warn(f"Skipped {len(page.unreadable):,} unreadable images.")
    if report:
        page.save(
            report.path,
            report.title,
            finding,
            calibration_scores=judge.thresholds.scores.cpu().numpy(),
            threshold=judge.thresholds.common,
            per_class=judge.thresholds.per_class,
            has_maps=judge.has_maps,
        )
    if not count and paths_in(images):
        raise InputError(f"There is no readable image in {some(paths_in(images))}.")


def refuse_unreadable(error: InputError, is_allowed: bool) -> None:
    if not is_allowed:
        raise InputError(f"{error} To skip such files, add {option('skip_unreadable', True)}.")


def _named_batches(
    images: Any, sources: Sources, predictor: Predictor, on_unreadable: Callable[[InputError], None]
) -> Iterator[_NamedBatch]:
    """Yield the images in batches, together with their names.

    A file's name is its path. Images in memory are called `#0`, `#1` and so on.
    """
    transform, size = predictor.judge.transform, predictor.batch_size
    if paths := paths_in(images):
        on_counted = predictor.extractor.expect
        scanned = scan_paths(paths, sources, required(transform), size, on_unreadable, on_counted)
        for names, decoded, originals in scanned:
            yield _NamedBatch(names, decoded.batch, originals, decoded.sizes)
    elif predictor.judge.has_maps:
        yield from _batches_with_originals(images, required(transform), size)
    else:
        for batch in as_set(images).batches(transform, size):
            names = [f"#{batch.start + row}" for row in range(batch.size)]
            yield _NamedBatch(names, batch.images())


def _batches_with_originals(images: Any, transform: Transform, size: int) -> Iterator[_NamedBatch]:
    """Resize in-memory images, and yield them in batches of up to `size`.

    Each batch also keeps its original images, so that heatmaps can be drawn at their full size.
    """
    prepared = (
        (f"#{number}", as_batch(original, transform), original)
        for number, original in enumerate(images_in_memory(images))
    )
    for _, alike in groupby(prepared, key=lambda each: (each[1].shape, each[1].dtype)):
        while part := list(islice(alike, size)):
            names, singles, originals = zip(*part, strict=True)
            sizes = [as_image(original, transform).size for original in originals]
            yield _NamedBatch(names, torch.cat(singles), originals, sizes)


def _previews(
    judge: Judge, report: Report, batch: Tensor, judgement: Judgement, place: int, row: Row
) -> tuple[bytes, Any]:
    """Return the pictures that the HTML report shows for the image `batch[place]`.

    Return two values:

    - A JPEG thumbnail of the image. If the detector computes anomaly maps, the map is drawn on it.
    - A list of the most similar training images. It is empty if the image was accepted, or if the
      detector computes anomaly maps.
    """
    if judgement.maps is not None:
        image = as_image(batch[place], judge.transform)
        threshold = judge.thresholds.by_class()[row.label]
        return drawn_preview(image, judgement.maps[place], threshold), []
    neighbours = []
    if row.is_ood and report.previews:
        (neighbours,) = report.previews.nearest(judgement.features.pooled[place][None], 3)
    return preview(as_pixels(batch[place][None], judge.transform)[0]), neighbours
