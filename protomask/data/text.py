"""Reading text however it was saved."""

import json
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from protomask import limits
from protomask.errors import InputError, explained
from protomask.files import check_file

#: All but single letters that the Western and the Central European code page share.
_AMBIGUOUS = re.compile("[^\x01-\x7fÁÂÄÇÉËÍÎÓÔÖÚÜßáâäçéëíîóôöúü]|[^\0-\x7f]{2}")


def read_text(path: Path, kind: str, limit: int) -> str:
    """UTF-8, -16 or -32 text with plain line ends; or Western text that reads only one way."""
    check_file(path, kind)
    if path.stat().st_size > limit:
        raise InputError(f"The {kind} {path} is larger than the limit of {limit:,} bytes.")
    data = path.read_bytes()
    encoding = json.detect_encoding(data).removesuffix("-sig")
    if max(data.count(b"\n"), data.count(b"\r")) > limits.TABLE_ROWS + 1:
        raise InputError(f"The {kind} {path} is past the limit of {limits.TABLE_ROWS:,} rows.")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        text = data.decode("latin-1")
        if _AMBIGUOUS.search(text):
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"Line {line} of the {kind} {path} is not {encoding.upper()} text, and its code "
                "page could only be guessed. Save it as UTF-8; in Excel, as 'CSV UTF-8'."
            ) from None
    text = re.sub("[\ufeff\u200b]", "", text).rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"The {kind} {path} is not a text file.")
    return re.sub("\r*\n|\r", "\n", text)


def read_json(path: Path, kind: str, limit: int) -> dict[str, Any]:
    text = read_text(path, kind, limit)
    with explained(f"Cannot read the {kind} {path}", ValueError, TypeError, RecursionError):
        return dict(json.loads(text))


def read_lines(path: Path, kind: str, limit: int) -> Iterator[tuple[int, str]]:
    """Each line that is not blank, trimmed, with its number."""
    for number, line in enumerate(read_text(path, kind, limit).split("\n"), start=1):
        if trimmed := line.strip():
            yield number, trimmed


def fold(name: str) -> str:
    """A name without the differences that people do not mean: case, spacing, accent encoding."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def column_key(name: str) -> str:
    """`Image ID` and `image_id` name one column."""
    return re.sub(r"[\W_]", "", fold(name))
