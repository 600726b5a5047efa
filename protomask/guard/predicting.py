"""A guard's verdicts on any number of images, one row at a time."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from protomask.data.fingerprints import weights_fingerprint
from protomask.data.preprocessing.batches import as_pixels, preview, required
from protomask.data.scanning import Decoded, paths_in, scan_paths
from protomask.data.sources import Sources
from protomask.data.streams import as_set
from protomask.detectors.detector_set import DetectorSet
from protomask.engine.backbone import log_path
from protomask.engine.cache import FeatureCache, hash_of
from protomask.errors import InputError, option, some, warn
from protomask.guard.heatmaps import as_image, drawn, drawn_preview, save_drawn
from protomask.guard.summaries import rejections_text
from protomask.log import log
from protomask.models.extraction.features import Features, rows_of
from protomask.models.fast.tuned import TunedExtractor
from protomask.models.hardware import moved
from protomask.reports.text import wrapped
from protomask.reports.verdict_page import VerdictPage
from protomask.reports.verdicts import Prediction

if TYPE_CHECKING:
    from protomask.guard.guard import Guard


class Predictor:
    """From batches to rows, on the tuned path if that is asked for."""

    def __init__(self, guard: "Guard", tuned: bool, cache_dir: Path | None) -> None:
        self.guard, self.extractor = guard, guard.detector_set.extractor
        if tuned:
            plain, store = self.extractor, None
            if cache_dir:
                store = FeatureCache(cache_dir, hash_of(weights_fingerprint(guard.model)))
            self.extractor = TunedExtractor(guard.model, plain.layout, head=plain.head, store=store)
        self._detector_set = DetectorSet(
            self.extractor, guard.detector_set.detectors, guard.transform
        )

    @torch.no_grad()
    def rows(self, names: Sequence[str], batch: Tensor) -> tuple[list[Prediction], Features]:
        guard = self.guard
        batch = guard.prepared(batch) if batch.is_floating_point() else moved(batch, guard.ready())
        features = self._detector_set.extract(batch)
        labels, *columns = (column.tolist() for column in guard.verdict(batch, features))
        classes = [guard.names[label] if guard.has_classes else None for label in labels]
        return list(map(Prediction, names, labels, classes, *columns)), features

    def rows_or_errors(
        self, names: Sequence[str], decoded: Decoded
    ) -> list[Prediction | InputError]:
        """One for each name, in their order."""
        readable = decoded.readable(names)
        rows = iter(self.rows(readable, decoded.batch)[0] if readable else ())
        return [decoded.errors.get(at) or next(rows) for at in range(len(names))]


def predictions(
    guard: "Guard",
    images: Any,
    sources: Sources,
    page_path: Path | None,
    maps_folder: Path | None,
    batch_size: int,
    tuned: bool,
    cache_dir: Path | None,
) -> Iterator[Prediction]:
    """The images are read as rows are asked for."""
    transform, page, predictor = guard.transform, VerdictPage(), Predictor(guard, tuned, cache_dir)

    def skip(error: InputError) -> None:
        refuse_unreadable(error, bool(page_path) or sources.skip_unreadable)
        warn(f"{error} It is skipped.")
        page.unreadable.append(str(error))

    if paths := paths_in(images):
        batches = scan_paths(
            paths, sources, required(transform), batch_size, skip, predictor.extractor.expect
        )
    else:  # images in memory are named by their place
        batches = (
            ([f"#{batch.start + row}" for row in range(batch.size)], pixels, pixels)
            for batch in as_set(images).batches(transform, batch_size)
            for pixels in [batch.images()]
        )
    count = rejected = 0
    for names, batch, originals in batches:
        rows, features = predictor.rows(names, batch)
        for at, row in enumerate(rows):
            count, rejected = count + 1, rejected + row.is_ood
            if page_path or maps_folder:
                own = rows_of(features, slice(at, at + 1))
            if page_path:
                page.add(row, partial(_previews, guard, batch[at], own, row))
            if maps_folder:
                image, grid = (
                    as_image(guard, originals[at]),
                    guard.fitted_detector.maps(own.patches)[0],
                )
                save_drawn(drawn(guard, image, grid, row.label), maps_folder, count, row.path)
            yield row

    finding = rejections_text(rejected, count, guard.calibrated())
    if count:
        log_path(predictor.extractor)
        log(wrapped([finding]))
    if page.unreadable:
        warn(f"Skipped {len(page.unreadable):,} unreadable images.")
    if page_path:
        title = f"Verdicts of {guard.path.name}" if guard.path else "Verdicts"
        thresholds = guard.calibrated()
        page.save(
            page_path,
            title,
            finding,
            calibration_scores=thresholds.scores.cpu().numpy(),
            threshold=thresholds.common,
            per_class=thresholds.per_class,
            has_maps=guard.shows_defects,
        )
    if paths and not count:
        raise InputError(f"There is no readable image in {some(paths)}.")


def refuse_unreadable(error: InputError, is_allowed: bool) -> None:
    if not is_allowed:
        raise InputError(f"{error} {option('skip_unreadable', True)} passes over it.")


def _previews(guard: "Guard", image: Tensor, own: Features, row: Prediction) -> tuple[bytes, Any]:
    """An image's, with its map; or if it is rejected, with its closest training images."""
    if guard.shows_defects:
        return drawn_preview(
            guard, image, guard.fitted_detector.maps(own.patches)[0], row.label
        ), []
    known = guard.training_previews if row.is_ood else None
    neighbours = known.nearest(own.pooled, 3)[0] if known else []
    return preview(as_pixels(image[None], guard.transform)[0]), neighbours
