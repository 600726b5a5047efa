"""Tables of image paths and labels, however a spreadsheet saved them."""

import csv
import io
import json
import os
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from protomask import limits
from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.images import SUFFIXES
from protomask.data.readers.columns import (
    LABEL_COLUMNS,
    PATH_COLUMNS,
    columns_of,
    find_column,
    labels_of,
    named_cells,
    rows_for,
    whole_number,
)
from protomask.data.readers.image_lists import LISTED, find_files, is_comment, plain_path
from protomask.data.text import fold, read_text
from protomask.errors import InputError, explained, some

_LOOK_AHEAD = 50
_MASK = re.compile("mask|seg|annot|depth|ground|^gt", re.IGNORECASE)


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(path: Path, data_root: Path, role: str | None) -> ImageSet | None:
    """None for text that is no table, but an image list."""
    is_table = path.suffix.lower() in (".csv", ".tsv")
    text = read_text(path, "table" if is_table else "image list", limits.LIST_BYTES)
    if path.suffix.lower() == ".jsonl":
        text, is_table = _as_csv(text, path), True
    with explained(f"Cannot read the table {path}", csv.Error):
        delimiter = max(",;\t|", key=lambda candidate: _evidence(text, candidate))
        header, rows = _header_and_body(list(_rows(text, delimiter)))
    if is_table and header and not rows:
        raise InputError(f"The table {path} has a header, but no rows.")
    if not rows or not (is_table or find_column(header, PATH_COLUMNS) is not None):
        return None

    filled = [at for at in range(len(header)) if any(row.cells[at] for row in rows)]
    pictures = [
        at for at in filled if any(_is_picture(row.cells[at]) for row in rows[:_LOOK_AHEAD])
    ]
    image = _image_column(header, pictures)
    rows = [row for row in rows if not _is_remark(row.cells, image)]
    used = [at for at in filled if at not in pictures and (header[at] or not any(header))]
    named = max((at for at, name in enumerate(header) if name), default=max(image, 1))
    for row in rows:
        if any(row.cells[named + 1 :]):
            raise InputError(
                f"Line {row.line} of {path} has more cells than a header names. "
                "Name each column in a first row, and quote a label that holds a comma."
            )
    columns = columns_of(header, image, used)
    kept, part = rows_for(role, [row.cells for row in rows], columns, str(path))
    rows = [rows[at] for at in kept]

    folders = [
        "images",
        path.stem,
        part or "images",
        "train",
        f"{path.stem}_images",
        "train_images",
    ]
    entries = [(row.line, plain_path(row.cells[image])) for row in rows]
    base, names = find_files(entries, path, data_root, [path.parent / name for name in folders])
    cells = [row.cells for row in rows]
    is_guessed = columns.label is not None and find_column(header, LABEL_COLUMNS) is None
    if is_guessed and len({row[columns.label or 0] for row in cells}) == len(cells) > 10:
        columns = columns._replace(label=None)  # a number or a note for each image is no class
    one_hot = _one_hot_names(header, rows, used, path) if columns.label is None else None
    labels, classes = labels_of(one_hot, 0) if one_hot else labels_of(cells, columns.label)
    origin, others = f"{path}:{part}" if part else str(path), named_cells(header, cells)
    others.pop(header[image], None)
    others[LISTED] = np.array([row[image] for row in cells], dtype=object)
    return ImageSet(origin, names, labels, classes, base, part=part, columns=others)


def _as_csv(text: str, path: Path) -> str:
    """From JSON lines, as Hugging Face's metadata.jsonl has them."""
    with explained(f"Cannot read the table {path}", ValueError, TypeError, RecursionError):
        records = [dict(json.loads(line)) for line in text.split("\n") if line.strip()]
    writer = csv.DictWriter(buffer := io.StringIO(), dict.fromkeys(chain(*records)))
    writer.writeheader()
    writer.writerows(records)
    return buffer.getvalue()


def _header_and_body(rows: list[_Row]) -> tuple[list[str], list[_Row]]:
    """Both of one width. The header is the last row above the pictures that names their column."""
    first = next((at for at, row in enumerate(rows) if _names_a_picture(row.cells)), None)
    above = rows[: _LOOK_AHEAD if first is None else first]
    named = [at for at, row in enumerate(above) if _is_header(row.cells)]
    if named:
        header, body = rows[named[-1]].cells, rows[named[-1] + 1 :]
    elif first is not None:
        titles = [row.cells for row in above if not row.cells[0].startswith("#")]
        header, body = titles[-1] if titles else [], rows[first:]
    else:
        return [], []
    if header and all(
        len(row.cells) == len(header) + 1 and row.cells[0].isdecimal() for row in body
    ):
        header = ["", *header]  # R leaves the column of row numbers out of it
    width = max([len(header), *(len(row.cells) for row in body)])
    header = _padded(header, width)
    padded = (_Row(row.line, _padded(row.cells, width)) for row in body)
    return header, [row for row in padded if row.cells != header]


def _image_column(header: list[str], pictures: list[int]) -> int:
    """Of the columns that name `pictures`; or one of bare ids, where none does."""
    pictures = [at for at in pictures if not _MASK.search(header[at])] or pictures
    candidates = [name if at in pictures or not pictures else "" for at, name in enumerate(header)]
    named = find_column(candidates, (*PATH_COLUMNS, "id"))
    return pictures[0] if named is None else named


def _one_hot_names(
    header: list[str], rows: list[_Row], used: list[int], path: Path
) -> list[list[str]] | None:
    """Each row's class, in a table with one column of 0 and 1 a class."""
    values = {at: [whole_number(row.cells[at]) for row in rows] for at in used if header[at]}
    flags = [at for at, column in values.items() if set(column) - {None} in ({0}, {1}, {0, 1})]
    names = [[header[at] for at in flags if values[at][row] == 1] for row in range(len(rows))]
    if len(flags) < 2 or sum(len(found) == 1 for found in names) < len(rows) / 2:
        return None
    for row, found in zip(rows, names, strict=True):
        if len(found) > 1:
            raise InputError(
                f"Line {row.line} of {path} has several classes: {some(found)}. Keep one."
            )
    return [found or [""] for found in names]


def _rows(text: str, delimiter: str) -> Iterator[_Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    line = 1
    for raw in reader:
        if len(raw) > limits.TABLE_COLUMNS:
            raise csv.Error(f"it is past the limit of {limits.TABLE_COLUMNS:,} columns")
        swallowed = [cell.partition("\n")[2] for cell in raw if "\n" in cell]
        if any(_names_a_picture(re.split(r'[,;\t|\n"]', cell)) for cell in swallowed):
            raise csv.Error(f'line {line} opens a quote (") and does not close it')
        cells = [re.sub(r'^="(.*)"$', r"\1", cell.replace("\u200b", "").strip()) for cell in raw]
        if any(cells):
            yield _Row(line, cells)
        line = reader.line_num + 1


def _evidence(text: str, delimiter: str) -> tuple[int, bool, int]:
    """Under this delimiter: the first rows that name a picture, any header, and their cells."""
    rows = [line.split(delimiter) for line in islice(io.StringIO(text), _LOOK_AHEAD)]
    rows = [[cell.strip().strip('="\u200b') for cell in cells] for cells in rows]
    widths = [len(cells) for cells in rows if _names_a_picture(cells)]
    return len(widths), any(map(_is_header, rows)), min(widths, default=0)


def _is_header(cells: Sequence[str]) -> bool:
    has_id_and_label = None not in (find_column(cells, ["id"]), find_column(cells, LABEL_COLUMNS))
    return has_id_and_label or find_column(cells, PATH_COLUMNS) is not None


def _is_picture(cell: str) -> bool:
    return os.path.splitext(cell)[1].lower() in SUFFIXES


def _names_a_picture(cells: Sequence[str]) -> bool:
    return any(_is_picture(cell) and not is_comment(cell) for cell in cells)


def _is_remark(cells: Sequence[str], image: int) -> bool:
    """A comment, or a total at the foot."""
    if is_comment(cells[0]) and not (image and _is_picture(cells[image])):
        return True
    first = fold(next(filter(None, cells)))
    return not _is_picture(cells[image]) and re.match(r"(totals?|sum|summe)\b", first) is not None


def _padded(cells: list[str], width: int) -> list[str]:
    return cells + [""] * (width - len(cells))
