"""Read CSV, TSV and JSON Lines tables of image paths and labels."""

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
from protomask.data.readers.image_lists import ImageFinder, is_comment, with_files
from protomask.data.text import read_text
from protomask.errors import InputError, explained

_LOOK_AHEAD = 50
_MASK = re.compile("mask|seg|annot|depth|ground|^gt", re.IGNORECASE)
_TOTAL = re.compile(r"(totals?|sum|summe)\b", re.IGNORECASE)
#: A table's rows by their line numbers.
Rows = dict[int, list[str]]


def read_table(path: Path, data_root: Path, role: str | None) -> ImageSet | None:
    """Read a table of image paths and labels as a dataset.

    Return None if the file is not a table, so that the caller can read it as a plain image list.
    """
    is_table = path.suffix.lower() in (".csv", ".tsv", ".jsonl")
    text = read_text(path, "table" if is_table else "image list", limits.LIST_BYTES)
    finder = ImageFinder(path, data_root)
    with explained(f"Cannot read the table {path}", Exception):
        if path.suffix.lower() == ".jsonl":
            header, rows = _json_table(text)
        else:
            header, rows = _csv_table(text, finder, must_have_header=not is_table)
    if is_table and header and not rows:
        raise InputError(f"The table {path} has a header, but no rows.")
    if not rows:
        return None

    header, cells = _as_grid(header, list(rows.values()))
    lines = np.array(list(rows))
    image = _image_column(header, cells[:_LOOK_AHEAD])
    last_named = max((at for at, name in enumerate(header) if name), default=max(image, 1))
    too_long = lines[(cells[:, last_named + 1 :] != "").any(axis=1)]
    if len(too_long):
        raise InputError(
            f"Line {too_long[0]} of {path} has more cells than a header names. "
            "Name each column in a first row, and quote a label that holds a comma."
        )
    images = set_of_table(header, cells, image, str(path), role)
    return with_files(images, lines[images.positions], path, data_root)


def _json_table(text: str) -> tuple[list[str], Rows]:
    """Parse JSON Lines text, such as Hugging Face's metadata.jsonl, into `(header, rows)`."""
    records = {}
    for number, line in enumerate(text.split("\n"), start=1):
        if line.strip():
            # A fraction stays as it was typed, and NaN is an empty cell.
            records[number] = dict(json.loads(line, parse_float=str, parse_constant=lambda _: None))
    header = list(dict.fromkeys(chain(*records.values())))
    rows = {
        number: ["" if record.get(key) is None else str(record[key]) for key in header]
        for number, record in records.items()
    }
    return header, rows


def _csv_table(text: str, finder: ImageFinder, must_have_header: bool) -> tuple[list[str], Rows]:
    """Parse a CSV list of images, and return its header and a dict from line numbers to data rows.

    Lines that are not data are dropped: a title above the header, comments, a spreadsheet's "Total"
    row and repeats of the header. If the text is not a table, the header and the dict are both
    empty.
    """
    rows = dict(_csv_rows(text, finder))
    start = _header_line(rows, finder)
    if start is None:
        return [], {}
    header = rows.pop(start, [])
    if must_have_header and not _is_header(header):
        return [], {}

    rows = {line: cells for line, cells in rows.items() if cells != header}
    doubtful = {line for line, cells in rows.items() if line < start or _is_remark(cells)}
    certain = [cells for line, cells in rows.items() if line not in doubtful]
    has_row_numbers = all(len(row) == len(header) + 1 and row[0].isdecimal() for row in certain)
    if header and certain and has_row_numbers:
        header = ["", *header]  # R leaves the column of row numbers out of the header.
    if not doubtful:
        return header, rows

    image = _image_column(*_as_grid(header, (certain or list(rows.values()))[:_LOOK_AHEAD]))
    # A row that names an existing image is kept, even if it looks like a title, comment or total.
    named = {line for line in doubtful if _has_image(rows[line], image, finder)}
    # A row with a missing image but a known label is kept, so that it raises an error later.
    labels = {rows[line][0] for line in named} - {""}
    remarks = {line for line in doubtful - named if rows[line][0] not in labels}
    return header, {line: cells for line, cells in rows.items() if line not in remarks}


def _csv_rows(text: str, finder: ImageFinder) -> Iterator[tuple[int, list[str]]]:
    """Parse CSV text, and yield `(line number, cells)` for each row that is not empty."""
    # The delimiter is the character that occurs in the most lines. The comma loses any tie.
    start = text.split("\n", _LOOK_AHEAD)[:_LOOK_AHEAD]
    delimiter = max("\t;|,", key=lambda mark: sum(mark in line.strip() for line in start))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    for row in reader:
        if len(row) > limits.TABLE_COLUMNS:
            raise ValueError(f"it is past the limit of {limits.TABLE_COLUMNS:,} columns")
        if any(_has_swallowed_rows(cell, finder) for cell in row if "\n" in cell):
            line = reader.line_num - "".join(row).rstrip("\n").count("\n")
            raise ValueError(f'line {line} opens a quote (") and does not close it')
        cells = [re.sub(r'^="(.*)"$', r"\1", cell.strip()) for cell in row]
        if any(cells):
            yield reader.line_num, cells


def _has_swallowed_rows(cell: str, finder: ImageFinder) -> bool:
    """Return whether a multi-line CSV cell has image file names after its first line.

    That is a sign of an unclosed quote, which made the parser read the following rows as one cell.
    """
    later_lines = cell.partition("\n")[2]
    pieces = [piece.strip() for piece in re.split(r'[,;\t|\n"]', later_lines)]
    return _names_an_image(pieces) or any(map(finder.is_image, pieces))


def _header_line(rows: Rows, finder: ImageFinder) -> int | None:
    """Return the line number of the header in a CSV list of images.

    `rows` maps line numbers to cells. The header need not be the first row, because a title or
    comments may precede it. Return 0 if there is no header, and None if the rows are not a table.
    """
    first_image = next((line for line in rows if _names_an_image(rows[line])), None)
    above = [line for line in rows if line < (first_image or _LOOK_AHEAD)]
    # Prefer the last row above the data that has a known column name, such as `path`.
    named = None
    for line in above:
        if named and any(map(finder.is_image, rows[line])):
            break  # The data has begun. A later row may look like a header, as `photo,001` does.
        is_bare_id = first_image is None and _is_id_of_an_image(rows[line], finder)
        if _is_header(rows[line]) and not is_bare_id:
            named = line
    if named or first_image is None:
        return named

    image = next(at for at, cell in enumerate(rows[first_image]) if is_image_name(cell))
    # No row has a known column name, so take the last one above the data that is not a comment.
    for line in reversed(above):
        if not (_is_remark(rows[line]) or _has_image(rows[line], image, finder)):
            return line
    return 0


def _is_id_of_an_image(cells: list[str], finder: ImageFinder) -> bool:
    """Return whether a row that looks like a header is really data.

    For example, the row `photo,3` looks like a header, because `photo` is a common column name. But
    if the file `photo.png` exists, the row is data.
    """
    column = find_column(cells, PATH_COLUMNS)
    if column is None or find_column(cells, LABEL_COLUMNS) is not None:
        return False
    return finder.is_image(cells[column])


def _has_image(cells: list[str], column: int, finder: ImageFinder) -> bool:
    """Return whether the row's cell at index `column` names an image file that exists."""
    return column < len(cells) and finder.is_image(cells[column])


def _is_remark(cells: list[str]) -> bool:
    """Return whether a CSV row is a `#` comment or a spreadsheet's "Total" row, not an image."""
    first = next(filter(None, cells))
    return bool(is_comment(first) or _TOTAL.match(first)) and not _names_an_image(cells)


def _as_grid(header: list[str], rows: list[list[str]]) -> tuple[list[str], np.ndarray]:
    """Pad the header and the rows with empty cells, to the same width."""
    width = max(map(len, [header, *rows]))
    header, *body = (row + [""] * (width - len(row)) for row in [header, *rows])
    return header, np.array(body, dtype=object)


def _image_column(header: list[str], cells: np.ndarray) -> int:
    """Return the index of the table's column that names the images.

    A column of file names such as `a12.jpg` is preferred. If there is no such column, the table is
    assumed to name its images without a file extension, as in `a12`. The column is then chosen by
    its header, such as `path` or `id`, or else it is the first column.
    """
    columns = [at for at in range(len(header)) if any(map(is_image_name, cells[:, at]))]
    columns = [at for at in columns if not _MASK.search(header[at])] or columns
    columns = columns or list(range(len(header)))
    return columns[find_column([header[at] for at in columns], (*PATH_COLUMNS, "id")) or 0]


def _is_header(cells: list[str]) -> bool:
    has_id_and_label = None not in (find_column(cells, ["id"]), find_column(cells, LABEL_COLUMNS))
    return has_id_and_label or find_column(cells, PATH_COLUMNS) is not None


def _names_an_image(cells: list[str]) -> bool:
    return any(is_image_name(cell) and not is_comment(cell) for cell in cells)
