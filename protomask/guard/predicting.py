"""A guard's verdicts on any number of images, one row at a time."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from protomask.data.fingerprints import weights_fingerprint
from protomask.data.preprocessing.batches import as_pixels, preview, required
from protomask.data.scanning import paths_in, scan_paths
from protomask.data.sources import Sources
from protomask.data.streams import as_set
from protomask.detectors.detector_set import DetectorSet
from protomask.engine.backbone import log_path
from protomask.engine.cache import FeatureCache, hash_of
from protomask.errors import InputError, option, some, warn
from protomask.guard.summaries import rejections_text
from protomask.log import log
from protomask.models.fast.tuned import TunedExtractor
from protomask.models.hardware import moved
from protomask.reports.text import wrapped
from protomask.reports.verdict_page import VerdictPage
from protomask.reports.verdicts import Prediction

if TYPE_CHECKING:
    from protomask.guard.guard import Guard


def predictions(
    guard: "Guard",
    images: Any,
    sources: Sources,
    page_path: Path | None,
    batch_size: int,
    tuned: bool,
    cache_dir: Path | None,
) -> Iterator[Prediction]:
    """The images are read as rows are asked for."""
    transform, page = guard.detector_set.transform, VerdictPage()
    extractor = guard.detector_set.extractor
    if tuned:
        store = (
            FeatureCache(cache_dir, hash_of(weights_fingerprint(guard.model)))
            if cache_dir
            else None
        )
        extractor = TunedExtractor(guard.model, extractor.layout, head=extractor.head, store=store)
    detector_set = DetectorSet(extractor, guard.detector_set.detectors, transform)

    def skip(error: InputError) -> None:
        if not (page_path or sources.skip_unreadable):
            raise InputError(f"{error} {option('skip_unreadable', True)} passes over it.")
        warn(f"{error} It is skipped.")
        page.unreadable.append(str(error))

    if paths := paths_in(images):
        batches = scan_paths(
            paths, sources, required(transform), batch_size, skip, extractor.expect
        )
    else:  # images in memory are named by their place
        batches = (
            ([f"#{batch.start + row}" for row in range(batch.size)], batch.images())
            for batch in as_set(images).batches(transform, batch_size)
        )
    class_names = guard.names if guard.has_classes else None
    count = rejected = 0
    for names, batch in batches:
        batch = guard.prepared(batch) if batch.is_floating_point() else moved(batch, guard.ready())
        with torch.no_grad():
            features = detector_set.extract(batch)
        columns = [column.tolist() for column in guard.verdict(batch, features)]
        for at, (label, score, p_value, is_ood) in enumerate(zip(*columns, strict=True)):
            name = None if class_names is None else class_names[label]
            row = Prediction(names[at], label, name, score, p_value, is_ood)
            count, rejected = count + 1, rejected + is_ood
            if page_path:
                page.add(row, partial(_previews, guard, batch[at], features.pooled[at], is_ood))
            yield row
    finding = rejections_text(rejected, count, guard.calibrated())
    if count:
        log_path(extractor)
        log(wrapped([finding]))
    if page.unreadable:
        warn(f"Skipped {len(page.unreadable):,} unreadable images.")
    if page_path:
        title = f"Verdicts of {guard.path.name}" if guard.path else "Verdicts"
        page.save(page_path, title, finding, guard.calibrated())
    if paths and not count:
        raise InputError(f"There is no readable image in {some(paths)}.")


def _previews(guard: "Guard", image: Tensor, pooled: Tensor, is_ood: bool) -> tuple[bytes, Any]:
    """An image's and, if it is rejected, those of its closest training images."""
    neighbours = (
        guard.training_previews.nearest(pooled[None], 3)[0]
        if is_ood and guard.training_previews
        else []
    )
    return preview(as_pixels(image[None], guard.transform)[0]), neighbours
