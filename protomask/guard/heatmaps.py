"""Where a guard for defects finds an image unusual."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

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
from protomask.data.scanning import named_images, paths_in
from protomask.data.streams import as_set
from protomask.detectors.methods.patches import enlarged
from protomask.errors import InputError, option
from protomask.files import locked_folder, output_file, safe_name
from protomask.log import log
from protomask.outputs.drawings import HEATMAP_NAME, write_drawing
from protomask.outputs.folders import move_aside
from protomask.reports.overlays import overlay
from protomask.reports.verdicts import Prediction

if TYPE_CHECKING:
    from protomask.guard.guard import Guard

#: Of an image with its map, in a report.
SIDE = 224


def check_has_maps(guard: "Guard") -> None:
    if not guard.shows_defects:
        raise InputError(
            f"This guard judges whole images, so it has no heatmaps. Learn one with "
            f"{option('defects', True)}."
        )


def heatmaps_of(guard: "Guard", images: Any) -> Iterator[np.ndarray]:
    if paths := paths_in(images):
        sources = guard.selection.sources
        images = (source for path in paths for _, source in named_images(path, sources))
    elif are_single_images([images]) or getattr(images, "ndim", 4) < 4:
        images = [images]
    elif not (are_single_images(images) or hasattr(images, "ndim")):  # a loader
        images = (x for batch in as_set(images).batches(guard.transform, 1) for x in batch.images())
    for source in images:
        yield enlarged(map_of(guard, source)[None], as_image(guard, source).size[::-1])[0].numpy()


def map_of(guard: "Guard", source: Any) -> Tensor:
    """One value for each patch of one image."""
    source = [source] if are_single_images([source]) else source
    return guard.fitted_detector.maps(guard.extract(guard.prepared(source)).patches)[0].cpu()


def as_image(guard: "Guard", source: Any) -> Image.Image:
    """At its own size."""
    if not are_single_images([source]):
        pixels = as_pixels(channels_first(source)[None], guard.transform)[0]
        source = pixels.permute(1, 2, 0).cpu().numpy()
    return decoded(source, white_level=required(guard.transform).white_level)


def drawn(guard: "Guard", image: Image.Image, grid: Tensor, label: int) -> Image.Image:
    """The image under its map, whose predicted class is `label`."""
    limit, values = (
        -guard.calibrated().by_class()[label],
        enlarged(grid[None].cpu(), image.size[::-1]),
    )
    return overlay(image, values[0].numpy(), limit, is_ood=float(grid.max()) > limit)


def drawn_preview(guard: "Guard", source: Any, grid: Tensor, label: int) -> bytes:
    small = ImageOps.contain(as_image(guard, source), (SIDE, SIDE))
    drawn(guard, small, grid, label).save(buffer := io.BytesIO(), "JPEG", quality=85)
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
