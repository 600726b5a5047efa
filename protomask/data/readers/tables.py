"""Tables of image paths and labels, however a spreadsheet saved them."""

import csv
import io
import json
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from protomask import limits
from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.decoding import is_image_name
from protomask.data.readers.columns import LABEL_COLUMNS, PATH_COLUMNS, find_column, set_of_table
from protomask.data.readers.image_lists import is_comment, with_files
from protomask.data.text import read_text
from protomask.errors import InputError, explained

_LOOK_AHEAD = 50
_MASK = re.compile("mask|seg|annot|depth|ground|^gt", re.IGNORECASE)
_TOTAL = re.compile(r"(totals?|sum|summe)\b", re.IGNORECASE)


def read_table(path: Path, data_root: Path, role: str | None) -> ImageSet | None:
    """None for text that is no table, but an image list."""
    is_table = path.suffix.lower() in (".csv", ".tsv", ".jsonl")
    text = read_text(path, "table" if is_table else "image list", limits.LIST_BYTES)
    with explained(f"Cannot read the table {path}", Exception):
        rows = dict(_json_rows(text) if path.suffix.lower() == ".jsonl" else _csv_rows(text))
    header, rows = _header_and_body(rows)
    if is_table and header and not rows:
        raise InputError(f"The table {path} has a header, but no rows.")
    if not rows or not (is_table or _is_header(header)):
        return None
    width = max(map(len, [header, *rows.values()]))
    header, *body = (row + [""] * (width - len(row)) for row in [header, *rows.values()])
    cells, lines = np.array(body, dtype=object), np.array(list(rows))
    image = _image_column(header, cells[:_LOOK_AHEAD])
    named = max((at for at, name in enumerate(header) if name), default=max(image, 1))
    for line in lines[(cells[:, named + 1 :] != "").any(axis=1)]:
        raise InputError(
            f"Line {line} of {path} has more cells than a header names. "
            "Name each column in a first row, and quote a label that holds a comma."
        )
    images = set_of_table(header, cells, image, str(path), role)
    return with_files(images, lines[images.positions], path, data_root)


def _json_rows(text: str) -> Iterator[tuple[int, list[str]]]:
    """As Hugging Face's metadata.jsonl has them. The keys are the header."""
    lines = enumerate(text.split("\n"), start=1)
    records = {number: dict(json.loads(line)) for number, line in lines if line.strip()}
    yield 0, (header := list(dict.fromkeys(chain(*records.values()))))
    for number, record in records.items():
        yield number, ["" if record.get(key) is None else str(record[key]) for key in header]


def _csv_rows(text: str) -> Iterator[tuple[int, list[str]]]:
    """Each with its line number. Of the delimiters on most lines, a comma is the least likely."""
    start = text.split("\n", _LOOK_AHEAD)[:_LOOK_AHEAD]
    delimiter = max("\t;|,", key=lambda mark: sum(mark in line.strip() for line in start))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    for row in reader:
        if len(row) > limits.TABLE_COLUMNS:
            raise ValueError(f"it is past the limit of {limits.TABLE_COLUMNS:,} columns")
        swallowed = "\n".join(cell.partition("\n")[2] for cell in row)
        if _names_an_image(re.split(r'[,;\t|\n"]', swallowed)):
            line = reader.line_num - "".join(row).rstrip("\n").count("\n")
            raise ValueError(f'line {line} opens a quote (") and does not close it')
        cells = [re.sub(r'^="(.*)"$', r"\1", cell.strip()) for cell in row]
        is_remark = is_comment(first := next(filter(None, cells), "#")) or _TOTAL.match(first)
        if _names_an_image(cells) or _is_header(cells) or not is_remark:
            yield reader.line_num, cells


def _header_and_body(rows: dict[int, list[str]]) -> tuple[list[str], dict[int, list[str]]]:
    """The header is the last row above the images that names their column, or else the last."""
    first = next((line for line in rows if _names_an_image(rows[line])), None)
    above = [line for line in rows if line < (first or _LOOK_AHEAD)]
    named = [line for line in above if _is_header(rows[line])]
    if not (named or first):
        return [], {}
    start = max(named or above, default=-1)
    header = rows.get(start, [])
    body = {line: cells for line, cells in rows.items() if line > start and cells != header}
    if header and all(len(row) == len(header) + 1 and row[0].isdecimal() for row in body.values()):
        header = ["", *header]  # R leaves the column of row numbers out of it
    return header, body


def _image_column(header: list[str], cells: np.ndarray) -> int:
    """Of the columns that name images; or one of bare ids, where none does."""
    columns = [at for at in range(len(header)) if any(map(is_image_name, cells[:, at]))]
    columns = [at for at in columns if not _MASK.search(header[at])] or columns
    columns = columns or list(range(len(header)))
    return columns[find_column([header[at] for at in columns], (*PATH_COLUMNS, "id")) or 0]


def _is_header(cells: list[str]) -> bool:
    has_id_and_label = None not in (find_column(cells, ["id"]), find_column(cells, LABEL_COLUMNS))
    return has_id_and_label or find_column(cells, PATH_COLUMNS) is not None


def _names_an_image(cells: list[str]) -> bool:
    return any(is_image_name(cell) and not is_comment(cell) for cell in cells)
