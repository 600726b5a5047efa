"""Reading text files in whatever encoding they were saved."""

import json
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import chardet

from protomask import limits
from protomask.errors import InputError, explained, some, warn
from protomask.files import check_file

#: Some programs pad a file with zeros, or end it with the end-of-file mark of DOS.
_PADDING = "\0\x1a"
_HOW_TO_SAVE = "Save it as UTF-8; in Excel, as 'CSV UTF-8'."


def read_text(path: Path, kind: str, limit: int) -> str:
    """Read a text file, detecting its encoding, and return the text.

    Line endings are converted to Unix style, and byte order marks and zero-width spaces are
    removed. `kind` describes the file in error messages, and `limit` is the largest allowed size in
    bytes.
    """
    check_file(path, kind)
    if path.stat().st_size > limit:
        raise InputError(f"The {kind} {path} is larger than the limit of {limit:,} bytes.")
    data = path.read_bytes()
    if max(data.count(b"\n"), data.count(b"\r")) > limits.TABLE_ROWS + 1:
        raise InputError(f"The {kind} {path} is past the limit of {limits.TABLE_ROWS:,} rows.")
    text = _decode(data, f"{kind} {path}")
    # Remove byte order marks and zero-width spaces.
    text = text.replace("\ufeff", "").replace("\u200b", "")
    return re.sub("\r*\n|\r", "\n", text)


def _decode(data: bytes, name: str) -> str:
    """Decode a file's bytes to text, detecting the encoding.

    If the encoding is a legacy code page such as Windows-1252, warn that the guess may be wrong.
    """
    # By default, chardet examines only the start of a file, and would miss a late accent.
    length = max(len(data.rstrip(_PADDING.encode())), 1)
    detected = chardet.detect(data, encoding_era=chardet.EncodingEra.MODERN_WEB, max_bytes=length)
    encoding = detected["encoding"]

    not_text = InputError(f"The {name} is not a text file, or is damaged. {_HOW_TO_SAVE}")
    if encoding is None:
        raise not_text
    try:
        text = data.decode(encoding).rstrip(_PADDING)
    except UnicodeDecodeError:
        raise not_text from None
    if "\0" in text:
        raise not_text

    is_unicode = encoding.lower().startswith("utf")
    if not is_unicode and not text.isascii():
        letters = sorted(letter for letter in set(text) if not letter.isascii())
        warn(
            f"The {name} is not UTF-8, so the code page {encoding} was assumed. That guess may "
            f"be wrong: it gives the characters {some(letters, 10)}. {_HOW_TO_SAVE}"
        )
    return text


def read_json(path: Path, kind: str, limit: int) -> dict[str, Any]:
    text = read_text(path, kind, limit)
    with explained(f"Cannot read the {kind} {path}", ValueError, TypeError, RecursionError):
        return dict(json.loads(text))


def read_lines(path: Path, kind: str, limit: int) -> Iterator[tuple[int, str]]:
    """Yield the number and the trimmed text of each line that is not blank."""
    for number, line in enumerate(read_text(path, kind, limit).split("\n"), start=1):
        if trimmed := line.strip():
            yield number, trimmed


def fold(name: str) -> str:
    """Normalise a name's case, spacing and accents, so that it can be compared with others."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def column_key(name: str) -> str:
    """Normalise a column's name, so that `Image ID` and `image_id` are equal."""
    return re.sub(r"[\W_]", "", fold(name))
