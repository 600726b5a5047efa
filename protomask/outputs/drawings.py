"""Write and recognise protomask's own heatmaps and plots, so that they are never read as input."""

import re
from pathlib import Path

from PIL import Image
from PIL.PngImagePlugin import PngInfo

from protomask.files import atomic, has_signature
from protomask.outputs.unlisted import STUDY_PLOTS, is_unsigned_plot

#: A heatmap's name ends in the number of its row.
HEATMAP_NAME = re.compile(r".*_\d{6,}\.png")
_PLOT_NAMES = frozenset(f"{name}.png" for name in STUDY_PLOTS)


def write_drawing(path: Path, image: Image.Image) -> None:
    """Write a heatmap or a plot as a PNG file, with "protomask" in its Software metadata field."""
    notes = PngInfo()
    notes.add_text("Software", "protomask")
    with atomic(path) as file:
        image.save(file, "PNG", pnginfo=notes, compress_level=1)


def is_drawing(folder: Path, name: str) -> bool:
    """Return whether the file `name` in `folder` is a heatmap or a plot that protomask wrote.

    A file is opened only if it is named like such a drawing, so this is fast enough to call on
    every file of a large dataset.
    """
    if name not in _PLOT_NAMES and not HEATMAP_NAME.fullmatch(name):
        return False
    return has_signature("drawing", folder / name) or is_unsigned_plot(folder / name)
