"""The results table as pictures, since the page that TensorBoard opens on shows no text."""

import textwrap
from pathlib import Path

import matplotlib
from PIL import Image, ImageDraw, ImageFont

from protomask.reports.tables import Table

_FONTS = Path(matplotlib.get_data_path(), "fonts", "ttf")
_SIZE, _LINE, _GAP = 22, 32, 26


def table_pictures(table: Table) -> dict[str, Image.Image]:
    """Two sets to a picture, which stays legible on one of TensorBoard's cards."""
    return {f"part {n}": _drawn(part) for n, part in enumerate(table.parts(2), start=1)}


def _drawn(table: Table) -> Image.Image:
    plain, bold = (ImageFont.truetype(_FONTS / f"DejaVuSans{n}.ttf", _SIZE) for n in ("", "-Bold"))
    titles = [_short(title, 26) for title, _ in table.rows]
    cell, left = bold.getlength("100.00") + 10, max(map(plain.getlength, titles)) + 10
    width = left + len(table.columns) * (2 * cell + _GAP) + 10
    picture = Image.new("RGB", (int(width), (len(titles) + 2) * _LINE + 16), "white")
    draw = ImageDraw.Draw(picture)
    draw.line([(0, 2 * _LINE + 4), (width, 2 * _LINE + 4)], "grey")
    for row, title in enumerate(titles, start=2):
        draw.text((8, row * _LINE + 10), title, "black", plain)
    for column, name in enumerate(table.columns):
        middle = left + _GAP + cell + column * (2 * cell + _GAP)
        draw.text((middle, 4), _short(name, 15), "black", bold, anchor="ma")
        for side, metric in enumerate(("FPR95", "AUROC")):
            right = middle + side * cell
            draw.text((right, _LINE + 2), metric, "dimgrey", plain, anchor="ra")
            for row, (_, pairs) in enumerate(table.rows, start=2):
                figure = pairs[column][side]
                font = bold if figure.place == 0 else plain
                draw.text((right, row * _LINE + 10), figure.text, "black", font, anchor="ra")
    return picture


def _short(text: str, most: int) -> str:
    return textwrap.wrap(text, most)[0] + "…" if len(text) > most else " ".join(text.split())
