"""Convert labels that were read as text, from a table, a list or `.cls` files, to classes."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from protomask import limits
from protomask.data.readers.folders import numbered
from protomask.data.text import fold
from protomask.errors import InputError

#: Programs write these for an empty cell, but each could also be the name of a class.
MAYBE_MISSING = re.compile(r"nan|n/a|(?-i:NA)|null", re.IGNORECASE)
_MISSING = re.compile(
    r"<na>|\\N|#n/a|#(div/0|value|ref|name|num|null|spill|calc|wert|bezug|zahl)[!?]|#nv",
    re.IGNORECASE,
)
_INFINITE = re.compile(r"-?inf(inity)?", re.IGNORECASE)
#: Programs write an exponent with a sign or a decimal point, so `1E2` counts as a name.
_NUMBER = re.compile(r"[-+]?\d+([.,]\d*([eE][-+]?\d+)?|[eE][-+]\d+)?")
_ZERO_PADDED = re.compile(r"0\d+")


def labels_of(cells: Iterable[str]) -> tuple[np.ndarray | None, tuple[str, ...] | None]:
    """Convert a table's column of text labels to `(integer labels, class names)`.

    For example, `["dog", "cat"]` gives the labels `[1, 0]` and the names `("cat", "dog")`. Plain
    numbers are used as they are: `["3", "0"]` gives the labels `[3, 0]` and the names None. An
    empty cell means "no label", and gets -1.
    """
    cells = ["" if _MISSING.fullmatch(cell) else cell for cell in cells]
    numbers = {cell: whole_number(cell) for cell in dict.fromkeys(cells) if cell}
    words = {cell for cell, number in numbers.items() if number is None}
    # In a column of numbers, a word such as `NA` means "no label". In a column of names, it is an
    # ordinary class name.
    if not all(MAYBE_MISSING.fullmatch(word) or _INFINITE.fullmatch(word) for word in words):
        return _named_labels(cells, words)

    classes = {cell: n for cell, n in numbers.items() if n is not None and n >= 0}
    _refuse_two_spellings(classes)
    _refuse_thousands(classes)
    # Zero-padded numbers such as `007` are treated as class names.
    if any(map(_ZERO_PADDED.fullmatch, classes)):
        return numbered([cell if cell in classes else "" for cell in cells])
    if not classes:
        return None, None
    return np.array([classes.get(cell, -1) for cell in cells], dtype=np.int64), None


def whole_number(cell: str) -> int | None:
    """Parse a cell as an integer, or return None. The forms 3.0, 3,00 and 3E+00 are accepted."""
    text = cell.replace("\u2212", "-").strip()
    if not _NUMBER.fullmatch(text):
        return None
    number = float(text.replace(",", "."))
    if number.is_integer() and abs(number) < limits.CLASSES:
        return int(number)
    return None


def _named_labels(
    cells: list[str], words: set[str]
) -> tuple[np.ndarray | None, tuple[str, ...] | None]:
    """Convert a column of class names to `(integer labels, class names)`.

    Names that differ only in letter case, such as `Cat` and `cat`, become one class with the more
    frequent spelling. `words` is the set of the column's values that are not numbers.
    """
    counts = Counter(cells)
    if sum(counts[word] for word in words) == 1 and len(cells) > 3:
        (word,) = words
        raise InputError(
            f"The labels are class numbers, except for '{word[:50]}'. Give it a number too."
        )
    first_alike: dict[str, str] = {}
    usual_spelling = {}
    for cell, _ in counts.most_common():
        key = fold(unicodedata.normalize("NFKC", cell)).rstrip(".")
        first = first_alike.setdefault(key, cell)
        differs_beyond_case = fold(cell) != fold(first)  # An example is m2 and m².
        is_short = len(key) < 3  # A and a may well be two classes.
        if cell != first and (differs_beyond_case or is_short):
            raise _one_class_or_two(first, cell)
        usual_spelling[cell] = first
    return numbered([usual_spelling[cell] for cell in cells])


def _refuse_two_spellings(numbers: Mapping[str, int]) -> None:
    """Raise an `InputError` if two labels, such as `01` and `001`, spell the same number.

    They could be one class or two. `numbers` maps each label's text to its value.
    """
    spellings: dict[int, str] = {}
    for cell, number in numbers.items():
        first = spellings.setdefault(number, cell)
        if first != cell:
            raise _one_class_or_two(first, cell)


def _refuse_thousands(numbers: Mapping[str, int]) -> None:
    """Raise an `InputError` if a label such as `1,000` could mean either one or one thousand.

    `numbers` maps the text of each label in a table to its value. A comma is normally read as a
    decimal point, but that reading is doubtful if another label is a plain integer such as `999`.
    """
    grouped = [cell for cell in numbers if re.fullmatch(r"[1-9]\d{0,2}[.,]000", cell)]
    if grouped and any(map(str.isdecimal, numbers)):
        raise InputError(
            f"The label '{grouped[0]}' can be read as two different numbers. Use digits alone."
        )


def _one_class_or_two(first: str, second: str) -> InputError:
    return InputError(
        f"The labels '{first}' and '{second}' may be one class or two. "
        "Spell them the same, or rename one."
    )
