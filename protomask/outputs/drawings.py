"""The images that protomask draws. They are signed, so that no job takes them for input."""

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
    """Write a heatmap or a plot as a PNG file that names protomask as its software."""
    notes = PngInfo()
    notes.add_text("Software", "protomask")
    with atomic(path) as file:
        image.save(file, "PNG", pnginfo=notes, compress_level=1)


def is_drawing(folder: Path, name: str) -> bool:
    """Return whether that file is a heatmap or a plot of protomask's.

    Only a file that has such a name is opened, so listing a large set stays fast.
    """
    if name not in _PLOT_NAMES and not HEATMAP_NAME.fullmatch(name):
        return False
    return has_signature("drawing", folder / name) or is_unsigned_plot(folder / name)
