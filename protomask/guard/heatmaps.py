"""Showing where a guard for defects finds an image unusual."""

import io
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps
from torch import Tensor

from protomask.data.preprocessing.batches import (
    are_single_images,
    as_pixels,
    channels_first,
    required,
)
from protomask.data.preprocessing.decoding import decoded
from protomask.data.preprocessing.transform import Transform
from protomask.data.scanning import named_images, paths_in
from protomask.data.streams import as_set
from protomask.detectors.methods.patches import enlarged
from protomask.errors import InputError, option
from protomask.files import locked_folder, output_file, safe_name
from protomask.guard.judge import Judge
from protomask.log import log
from protomask.outputs.drawings import HEATMAP_NAME, write_drawing
from protomask.outputs.folders import move_aside
from protomask.reports.overlays import overlay
from protomask.reports.verdicts import Prediction

#: The longer side, in pixels, of an image with its map in a report.
SIDE = 224


def check_has_maps(judge: Judge) -> None:
    if not judge.has_maps:
        raise InputError(
            f"This guard judges whole images, so it has no heatmaps. Learn one with "
            f"{option('defects', True)}."
        )


def heatmaps_of(judge: Judge, images: Any) -> Iterator[np.ndarray]:
    """Yield the anomaly map of each image, enlarged to that image's own size."""
    for source in _single_images(judge, images):
        width, height = as_image(source, judge.transform).size
        yield enlarged(map_of(judge, source)[None], (height, width))[0].numpy()


def _single_images(judge: Judge, images: Any) -> Iterable[Any]:
    """Return any set as single images, which are read only as they are asked for."""
    if paths := paths_in(images):
        return (source for path in paths for _, source in named_images(path, judge.reader.sources))
    if are_single_images([images]) or getattr(images, "ndim", 4) < 4:
        return [images]
    if are_single_images(images) or hasattr(images, "ndim"):
        return images
    batches = as_set(images).batches(judge.transform, 1)
    return (image for batch in batches for image in batch.images())


def map_of(judge: Judge, source: Any) -> Tensor:
    """Return the anomaly map of one image, with one value for each patch."""
    images = [source] if are_single_images([source]) else source
    maps = judge.judge(judge.batch_of(images)).maps
    assert maps is not None
    return maps[0].cpu()


def as_image(source: Any, transform: Transform | None) -> Image.Image:
    """Return a file, an array or a tensor as a PIL image of its own size."""
    if not are_single_images([source]):
        pixels = as_pixels(channels_first(source)[None], transform)[0]
        source = pixels.permute(1, 2, 0).cpu().numpy()
    return decoded(source, white_level=required(transform).white_level)


def drawn(image: Image.Image, anomaly_map: Tensor, threshold: float) -> Image.Image:
    """Draw a map over its image. Places whose score is below the `threshold` are outlined."""
    values = enlarged(anomaly_map[None].cpu(), image.size[::-1])[0].numpy()
    highest_allowed = -threshold  # A score is minus the map's value.
    is_ood = float(anomaly_map.max()) > highest_allowed
    return overlay(image, values, highest_allowed, is_ood=is_ood)


def drawn_preview(image: Image.Image, anomaly_map: Tensor, threshold: float) -> bytes:
    """Draw a map over a small copy of its image, and return that as a JPEG file."""
    small = ImageOps.contain(image, (SIDE, SIDE))
    buffer = io.BytesIO()
    drawn(small, anomaly_map, threshold).save(buffer, "JPEG", quality=85)
    return buffer.getvalue()


def with_folder_of_maps(
    rows: Iterator[Prediction], folder: Path, inputs: list[Any]
) -> Iterator[Prediction]:
    """Yield the `rows` of a run that draws maps, while `folder` holds that run's maps alone.

    The maps of an earlier run move aside first. `inputs` are the paths that the run judges.
    """
    with locked_folder(folder):
        names = {path.name for path in folder.iterdir() if HEATMAP_NAME.fullmatch(path.name)}
        for given in inputs:
            path = Path(given).expanduser()
            if path.name in names and path.parent.samefile(folder):
                raise InputError(
                    f"{given} is named like a heatmap, and lies in the folder for the maps. "
                    f"Leave it out, or choose another folder with {option('heatmaps')}."
                )
        if earlier := move_aside(folder, names):
            log(f"Moved the earlier maps to {earlier}")
        yield from rows


def save_drawn(image: Image.Image, folder: Path, number: int, name: str) -> None:
    """Write the map of the image `name`. The `number` of its row tells equal names apart."""
    path = folder / f"{safe_name(Path(name).stem)}_{number:06}.png"
    write_drawing(output_file(path, "drawing"), image)
