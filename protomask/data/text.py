"""Reading text however it was saved."""

import json
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from protomask.errors import InputError, explained, warn
from protomask.files import check_file


def read_text(path: Path, kind: str, limit: int, fallback: str | None = None) -> str:
    """UTF-8, -16 or -32 text with plain line ends. Any other is refused, or read as `fallback`."""
    check_file(path, kind)
    if path.stat().st_size > limit:
        raise InputError(f"The {kind} {path} is larger than the limit of {limit:,} bytes.")
    data = path.read_bytes()
    encoding = json.detect_encoding(data).removesuffix("-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        is_legacy = (
            encoding == "utf-8" and b"\0" not in data and data.decode(errors="ignore").isascii()
        )
        if not (fallback and is_legacy):
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"Line {line} of the {kind} {path} is not {encoding.upper()} text. "
                "Save it as UTF-8."
            ) from None
        warn(f"The {kind} {path} is not UTF-8. It is read as {fallback}; check its accents.")
        text = data.decode(fallback, errors="replace")
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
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
        if trimmed := line.replace("\u200b", "").strip():
            yield number, trimmed


def fold(name: str) -> str:
    """A name without the differences that people do not mean: case, spacing, accent encoding."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def column_key(name: str) -> str:
    """`Image ID` and `image_id` name one column."""
    return re.sub(r"[\W_]", "", fold(name))
