"""Files of class names: one name on each line, and nothing else."""

import re
from pathlib import Path

from protomask import limits
from protomask.data.readers.columns import LABEL_COLUMNS
from protomask.data.text import column_key, read_lines
from protomask.errors import InputError

#: The words of which a class file's header is made.
_HEADER_WORDS = frozenset(
    (*LABEL_COLUMNS, "classes", "classnames", "categories", "name", "names", "id", "index")
)
_QUOTED = re.compile('".+"')


def read_class_names(path: Path) -> tuple[str, ...]:
    """Read a file that has one name on each line, in the order of the model's outputs."""
    lines = [line for _, line in read_lines(path, "class-name file", limits.LIST_BYTES)]
    lines = _without_empty_columns(lines)
    if not lines:
        raise InputError(f"The class-name file {path} names no class.")
    # A spreadsheet quotes a name that holds a comma or a quote.
    names = [line[1:-1].replace('""', '"') if _QUOTED.fullmatch(line) else line for line in lines]
    are_all_quoted = all(map(_QUOTED.fullmatch, lines))
    for position, (line, name) in enumerate(zip(lines, names, strict=True)):
        if line != name and not are_all_quoted:
            continue
        is_comment = re.match(r"#\s|sep=.$", name)
        if is_comment or (position == 0 and _is_header(name)):
            raise InputError(
                f"The line '{name[:50]}' of {path} looks like a header or a comment, but a "
                "class-name file holds only names. Remove it. If it is a class, put this name "
                "alone in double quotes."
            )
    return tuple(names)


def _without_empty_columns(lines: list[str]) -> list[str]:
    """Remove the trailing commas or semicolons that a spreadsheet writes for empty columns."""
    for delimiter in ",;":
        if all(line.endswith(delimiter) for line in lines):
            lines = [line.rstrip(delimiter) for line in lines if line.strip(delimiter)]
    return lines


def _is_header(line: str) -> bool:
    cells = [column_key(cell) for cell in re.split(r"[,;\t|]", line)]
    return any(cells) and all(cell in _HEADER_WORDS for cell in cells if cell)
