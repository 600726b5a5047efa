"""Reading text however it was saved, and writing files whole or not at all."""

import codecs
import hashlib
import os
import re
import tempfile
import unicodedata
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from protomask.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_file(path: Path, kind: str) -> None:
    """Refuse what stands in for a file: nothing, an LFS pointer or a server's error page."""
    if not path.is_file():
        problem = "is not a file" if path.exists() else "does not exist"
        raise InputError(f"The {kind} {path} {problem}.")
    with path.open("rb") as file:
        start = file.read(256).lstrip().lower()
    if path.stat().st_size == 0:
        raise InputError(f"The {kind} {path} is empty.")
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the {kind}. Run `git lfs pull`.")
    if start.startswith((b"<!doctype html", b"<html", b"<?xml")):
        raise InputError(f"{path} is an HTML page, not the {kind}: a server's error was saved.")


def read_text(path: Path, kind: str, limit: int) -> str:
    """UTF-8, -16 or -32 text with plain line ends. A legacy code page is refused, not guessed."""
    check_file(path, kind)
    if path.stat().st_size > limit:
        raise InputError(f"The {kind} {path} is larger than the limit of {limit:,} bytes.")
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} of the {kind} {path} is not {encoding.upper()} text. Save it as UTF-8."
        ) from None
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"The {kind} {path} is not a text file.")
    return re.sub("\r*\n|\r", "\n", text)


def read_lines(path: Path, kind: str, limit: int) -> Iterator[tuple[int, str]]:
    """Each line that is not blank, trimmed, with its number."""
    for number, line in enumerate(read_text(path, kind, limit).split("\n"), start=1):
        if trimmed := line.replace("\u200b", "").strip():
            yield number, trimmed


def fold(name: str) -> str:
    """A name without the differences that people do not mean: case, spacing, accent encoding."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def safe_name(name: str) -> str:
    """A file name for any label: itself where that is safe, else cleaned and made unique."""
    if re.fullmatch(r"\w([\w.=,+ -]{0,78}\w)?", name):
        return name
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]
    return re.sub(r"[^\w=,-]+", "_", name)[:60].strip("_=-") + f"_{digest}"


def safe_label(label: str) -> str:
    """The same for a detector's label: `himplos:p=50` becomes `himplos_p=50`."""
    return safe_name(label.replace(":", "_"))


def csv_cells(values: Iterable[Any], number: str = "{}") -> list[Any]:
    """Text that a spreadsheet would run as a formula gets its "this is text" quote."""
    formulas = ("=", "+", "-", "@", "\t", "\r")
    quoted = (f"'{v}" if isinstance(v, str) and v.startswith(formulas) else v for v in values)
    return [number.format(value) if isinstance(value, float) else value for value in quoted]


def output_file(name: str | Path, inputs: Iterable[str | None]) -> Path:
    """A place to write one file, checked before the long run that leads to it."""
    path = Path(name).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder; --out names the file to write.")
    if any(given and Path(given).expanduser().resolve() == path.resolve() for given in inputs):
        raise InputError(f"{path} is an input of this command. Choose another --out.")
    check_writable(path.parent)
    return path


def check_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"Cannot write in the folder {folder}: {error.strerror}.") from None


@contextmanager
def atomic(path: Path) -> Iterator[BinaryIO]:
    """Write beside `path` and rename on success, so a kill or a full disk spares the old file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def write(path: Path, content: str | bytes | memoryview) -> None:
    with atomic(path) as file:
        file.write(content.encode(errors="replace") if isinstance(content, str) else content)


def set_aside(folder: Path, names: Iterable[str]) -> Path | None:
    """Move an earlier run's files to `folder/earlier/N`, and return that place if any moved."""
    present = [folder / name for name in names if (folder / name).exists()]
    if not present:
        return None
    number = 1
    while (target := folder / "earlier" / str(number)).exists():
        number += 1
    target.mkdir(parents=True)
    for path in present:
        path.rename(target / path.name)
    return target
