"""Computing, drawing and saving anomaly maps, which show where an image looks defective."""

import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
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
from protomask.data.streams import as_set, unresized_images
from protomask.detectors.methods.patches import enlarged
from protomask.errors import InputError, option
from protomask.files import PathName, locked_folder, output_file, output_folder, safe_name
from protomask.guard.judge import Judge
from protomask.log import log
from protomask.outputs.drawings import HEATMAP_NAME
from protomask.outputs.folders import check_replaceable, move_aside
from protomask.reports.overlays import overlay
from protomask.reports.verdicts import Row

#: The longer side, in pixels, of a heatmap in an HTML report.
SIDE = 224
#: The anomalous area is measured on a grid with at most this many points per side of a patch.
_SAMPLES_A_PATCH = 16


def check_has_maps(judge: Judge) -> None:
    if not judge.has_maps:
        raise InputError(
            "This guard judges whole images, so it has no heatmaps. To get heatmaps, make a guard "
            f"with `learn` and {option('defects', True)}."
        )


def heatmaps_of(judge: Judge, images: Any) -> Iterator[np.ndarray]:
    """Yield the anomaly map of each image, enlarged to that image's own size."""
    for source in _single_images(judge, images):
        width, height = as_image(source, judge.transform).size
        yield enlarged(map_of(judge, source)[None], (height, width))[0].numpy()


def _single_images(judge: Judge, images: Any) -> Iterable[Any]:
    """Return a lazy iterable over the individual images in files, folders or any other dataset."""
    if paths := paths_in(images):
        return (source for path in paths for _, source in named_images(path, judge.reader.sources))
    return images_in_memory(images)


def images_in_memory(images: Any) -> Iterable[Any]:
    """Return the individual images of an in-memory image, batch or dataset, without resizing."""
    if are_single_images([images]) or getattr(images, "ndim", 4) < 4:
        return [images]
    if hasattr(images, "ndim"):
        return images
    return unresized_images(as_set(images))


def findings_of(
    anomaly_map: Tensor, size: tuple[int, int], threshold: float, is_ood: bool
) -> tuple[int, int, float]:
    """Locate the worst defect in an anomaly map, and measure how much of the image is anomalous.

    Args:
        anomaly_map: One value per image patch. A higher value is more anomalous.
        size: The image's width and height in pixels.
        threshold: The guard's score threshold. Scores have the opposite sign to map values, so a
            threshold of -3 makes map values above 3 anomalous.
        is_ood: Whether the guard rejected the image.

    Returns:
        `(x, y, fraction)`. `x` and `y` are the pixel coordinates of the centre of the most
        anomalous patch. `fraction` is the anomalous share of the area, or 0 for an accepted image.
    """
    width, height = size
    rows, columns = anomaly_map.shape
    grid_height = min(height, _SAMPLES_A_PATCH * rows)
    grid_width = min(width, _SAMPLES_A_PATCH * columns)
    values = enlarged(anomaly_map[None].cpu().float(), (grid_height, grid_width))[0]

    peak_y, peak_x = divmod(int(values.argmax()), grid_width)
    worst_x = _patch_centre((peak_x + 0.5) / grid_width, columns, width)
    worst_y = _patch_centre((peak_y + 0.5) / grid_height, rows, height)
    if not is_ood:
        return worst_x, worst_y, 0.0
    # A rejected image must get a fraction above 0, even if it is so small that the map's peak falls
    # between its pixels.
    count = max(int((values > -threshold).sum()), 1)
    return worst_x, worst_y, count / values.numel()


def _patch_centre(position: float, patches: int, pixels: int) -> int:
    """Return the pixel coordinate of the centre of the patch that contains `position`.

    `position` runs from 0 to 1 along one image axis, which has `patches` patches and `pixels`
    pixels.
    """
    patch = int(position * patches)
    return int((patch + 0.5) * pixels / patches)


def map_of(judge: Judge, source: Any) -> Tensor:
    """Return the anomaly map of one image, with one value for each patch."""
    images = [source] if are_single_images([source]) else source
    maps = judge.judge(judge.batch_of(images)).maps
    assert maps is not None
    return maps[0].cpu()


def as_image(source: Any, transform: Transform | None) -> Image.Image:
    """Convert a file, an array or a tensor to a PIL image, without resizing it."""
    if not are_single_images([source]):
        pixels = as_pixels(channels_first(source)[None], transform)[0]
        source = pixels.permute(1, 2, 0).cpu().numpy()
    return decoded(source, white_level=required(transform).white_level)


def drawn(image: Image.Image, anomaly_map: Tensor, threshold: float) -> Image.Image:
    """Draw the anomaly map over the image, outline the anomalous regions, and return the result.

    `threshold` is the guard's score threshold. Scores have the opposite sign to map values, so a
    threshold of -3 outlines the regions where the map is above 3.
    """
    values = enlarged(anomaly_map[None].cpu(), image.size[::-1])[0].numpy()
    highest_allowed = -threshold  # A score is minus the map's value.
    is_ood = float(anomaly_map.max()) > highest_allowed
    return overlay(image, values, highest_allowed, is_ood=is_ood)


def drawn_preview(image: Image.Image, anomaly_map: Tensor, threshold: float) -> bytes:
    """Draw the anomaly map over a thumbnail of the image, and return it as JPEG bytes."""
    small = ImageOps.contain(image, (SIDE, SIDE))
    buffer = io.BytesIO()
    drawn(small, anomaly_map, threshold).save(buffer, "JPEG", quality=85)
    return buffer.getvalue()


@dataclass(frozen=True)
class MapsFolder:
    """The output folder in which a prediction run saves its heatmap images.

    If the folder holds heatmaps from an earlier run, they are moved to a subfolder `earlier/N`.
    """

    path: Path
    #: Whether to save heatmaps only for the rejected images.
    only_rejected: bool

    def wants(self, is_ood: bool) -> bool:
        """Return whether to save a heatmap for an image, given whether it was rejected as OOD."""
        return is_ood or not self.only_rejected

    def file_for(self, number: int, name: str) -> Path:
        """Return the path for the heatmap of the image called `name`.

        The file name includes `number`, the image's row number in the results, to make it unique.
        """
        return output_file(self.path / f"{safe_name(Path(name).stem)}_{number:06}.png", "drawing")

    @contextmanager
    def claimed(self, inputs: list[Any]) -> Iterator[None]:
        """A context manager that locks the heatmap output folder against other runs.

        On entry, it raises an error if a user's file in the folder could be mistaken for an old
        heatmap. `inputs` are the paths of the images to predict on, which are included in this
        check.
        """
        with locked_folder(self.path):
            names = self._names_of_maps()
            for given in inputs:
                path = Path(given).expanduser()
                if path.name in names and path.parent.samefile(self.path):
                    raise InputError(
                        f"{given} is named like a heatmap, and lies in the folder for the maps. "
                        f"Leave it out, or choose another folder with {option('heatmaps')}."
                    )
            check_replaceable(self.path, names)
            yield

    def move_earlier_aside(self) -> None:
        if earlier := move_aside(self.path, self._names_of_maps()):
            log(f"Moved the earlier maps to {earlier}")

    def _names_of_maps(self) -> set[str]:
        return {path.name for path in self.path.iterdir() if HEATMAP_NAME.fullmatch(path.name)}


def maps_folder_of(judge: Judge, folder: PathName | None, only_rejected: bool) -> MapsFolder | None:
    """Validate the heatmap options, and create and return the output folder for heatmaps.

    Return None if no folder is given.
    """
    if folder:
        check_has_maps(judge)
        return MapsFolder(output_folder(folder), only_rejected)
    if only_rejected:
        raise InputError(
            f"{option('only_rejected_maps', True)} needs a folder, given with {option('heatmaps')}."
        )
    return None


def with_folder_of_maps(
    rows: Iterator[Row], folder: MapsFolder, inputs: list[Any]
) -> Iterator[Row]:
    """Yield the per-image predictions `rows` unchanged, while locking the heatmap output folder.

    Before the first prediction, any heatmaps from an earlier run are moved to a subfolder. `inputs`
    are the paths of the images to predict on. An error is raised if one of those files lies in the
    folder and would be mistaken for an old heatmap.
    """
    with folder.claimed(inputs):
        folder.move_earlier_aside()
        yield from rows
