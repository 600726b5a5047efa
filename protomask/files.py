"""Checking files before they are read, and writing them whole or not at all."""

import atexit
import csv
import hashlib
import io
import mmap
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from filelock import FileLock, Timeout

from protomask import limits
from protomask.errors import InputError

#: Ends the name of a guard's or a checkpoint's companion file, which holds what it must not.
PRIVATE = ".private"
PathName = str | os.PathLike[str]
_SCRATCH = "protomask-unpacked-"
#: How each kind of output begins.
_SIGNATURES = {
    "guard": rb'.{8}\{"__metadata__":\{"protomask"',
    "file of training images": rb'.{8}\{"__metadata__":\{"guard"',
    "checkpoint": rb"PK.{28}[^/]*/data\.pkl.*?X\x09\0\0\0protomask",
    "list of sources": rb'\{"train": [^\n]*, "val": [^\n]*\}\Z',
    "report": rb"<!doctype html>.{0,200}<title>protomask: ",
    "ONNX graph": rb"\x08.\x12\x07pytorch.*\x09protomask",
    "file of features": rb"PK.{28}features\.npy.*paths\.npy",
    "drawing": rb"\x89PNG.{33}tEXtSoftware\0protomask",
    "table of verdicts": (
        rb"path,label,class,score,p_value,is_ood(,error)?(,worst_x,worst_y,defect_share)?\r?\n"
    ),
    "record of a batch job": rb'\{"format_version": \d+, "guard": "[0-9a-f]+", "table_sha256": ',
    "monitor's state": rb'\{"format_version": \d+, "calibration": ',
}


def check_file(path: Path, kind: str) -> None:
    """Refuse what stands in for a file: nothing, an LFS pointer or a server's error page.

    And a zip of too many members, by the count at its end: zipfile would first list them all.
    """
    if not path.is_file():
        problem = "is not a file" if path.exists() else "does not exist"
        raise InputError(f"The {kind} {path} {problem}.")
    with path.open("rb") as file:
        start = file.read(256).lstrip().lower()
        file.seek(max(path.stat().st_size - 2**17, 0))
        zip64_end = file.read().rpartition(b"PK\6\6")[2] if start.startswith(b"pk") else b""
    if (
        zip64_end[52:56] == b"PK\6\7"
        and int.from_bytes(zip64_end[28:36], "little") > limits.ARCHIVE_MEMBERS
    ):
        raise InputError(
            f"The {kind} {path} is past the limit of {limits.ARCHIVE_MEMBERS:,} files."
        )
    if path.stat().st_size == 0:
        raise InputError(f"The {kind} {path} is empty.")
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the {kind}. Run `git lfs pull`.")
    if start.startswith((b"<!doctype html", b"<html", b"<?xml")):
        raise InputError(f"{path} is an HTML page, not the {kind}: a server's error was saved.")


def safe_name(name: str) -> str:
    """A file name for any label: itself where that is safe, else cleaned and made unique."""
    if re.fullmatch(r"\w([\w.=,+ -]{0,78}\w)?", name):
        return name
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]
    return re.sub(r"[^\w=,-]+", "_", name)[:60].strip("_=-") + f"_{digest}"


def safe_label(label: str) -> str:
    """The same for a detector's label: `himplos:p=50` becomes `himplos_p=50`."""
    return safe_name(label.replace(":", "_"))


def csv_text(rows: Iterable[Iterable[Any]], number_format: str = "{}") -> str:
    """Text that a spreadsheet would run as a formula gets its "this is text" quote."""

    def cell(value: Any) -> Any:
        if isinstance(value, str) and re.match(r"\s*[-=+@]|[\t\r]", value):
            return f"'{value}"
        return number_format.format(value) if isinstance(value, float) else value

    def line(row: Iterable[Any]) -> str:
        # Only under its usual line end does the writer quote a carriage return.
        csv.writer(buffer := io.StringIO()).writerow(map(cell, row))
        return buffer.getvalue().removesuffix("\r\n") + "\n"

    return "".join(map(line, rows))


def output_file(name: PathName, kind: str) -> Path:
    """A place to write one file of that `kind`, checked before the long run that leads to it.

    It may replace only an empty file, or one of the same kind that protomask wrote.
    """
    path = Path(name).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder; name the file to write.")
    if path.exists() and not (path.is_file() and is_empty_or(kind, path)):
        raise InputError(
            f"{path} exists and is no {kind} of protomask's, so it is not replaced. "
            f"Name another file for the {kind}."
        )
    output_folder(path.parent)
    return path


def is_empty_or(kind: str, path: Path) -> bool:
    return path.stat().st_size == 0 or has_signature(kind, path)


def has_signature(kind: str, path: Path) -> bool:
    """Return whether the file's content shows that protomask wrote it, as that `kind` of output."""
    return matches(_SIGNATURES[kind], path)


def matches(pattern: bytes, path: Path) -> bool:
    """Return whether `path` is a readable file whose content starts with the regular expression."""
    if not (os.access(path, os.R_OK) and path.is_file()) or path.stat().st_size == 0:
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return re.match(pattern, content, re.DOTALL) is not None


def content_hash(path: Path) -> str:
    """Return the SHA-256 of the file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def output_folder(name: PathName) -> Path:
    """A folder to write in. It is made now, so that a bad one fails before the long run."""
    folder = Path(name).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        new_folder_in(folder).rmdir()
    except OSError as error:
        raise InputError(f"Cannot write in the folder {folder}: {error.strerror}.") from None
    return folder


@contextmanager
def locked_folder(name: PathName | None) -> Iterator[Path | None]:
    """An `output_folder` that no other job may use meanwhile. If it stays empty, it goes again."""
    if name is None:
        yield None
        return
    is_new, folder = not Path(name).expanduser().exists(), output_folder(name)
    lock = FileLock(folder / ".protomask.lock", timeout=0, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"Another run is writing to {folder}. Choose another folder.") from None
    try:
        yield folder
    finally:
        lock.release()
        Path(lock.lock_file).unlink(missing_ok=True)
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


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


def new_folder_in(folder: Path) -> Path:
    """Make a hidden, empty folder in `folder`.

    On Windows, tempfile would retry a folder that cannot be written for hours.
    """
    path = folder / f".{uuid.uuid4().hex}.partial"
    path.mkdir()
    return path


def usual_file_mode(folder: Path) -> int:
    """Return the mode of a new file in this folder. Reading the umask itself would change it."""
    probe = folder / f".{uuid.uuid4().hex}.partial"
    probe.touch()
    try:
        return probe.stat().st_mode & 0o777
    finally:
        probe.unlink()


def companion(path: Path) -> Path:
    return path.with_name(path.name + PRIVATE)


def scratch_folder() -> Path:
    """An empty folder that lasts as long as this process."""
    folder = Path(tempfile.mkdtemp(prefix=_SCRATCH))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def is_scratch(folder: Path) -> bool:
    return any(part.startswith(_SCRATCH) for part in folder.parts)
