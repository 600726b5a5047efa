"""Check files before they are read, and write files atomically."""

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

#: The suffix of the companion file of a guard or a checkpoint. The companion holds private data,
#: such as paths, that the main file must not contain.
PRIVATE = ".private"
PathName = str | os.PathLike[str]
_SCRATCH = "protomask-unpacked-"
#: For each kind of output file, a regular expression that matches the start of its content.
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
    """Check an input file for common problems, and raise an `InputError` if it has one.

    The file is rejected if it is missing, empty, a Git LFS pointer, an HTML error page, or a zip
    archive with too many members.

    `kind` describes the expected file for the error message, such as "checkpoint".
    """
    if not path.is_file():
        problem = "is not a file" if path.exists() else "does not exist"
        raise InputError(f"The {kind} {path} {problem}.")
    with path.open("rb") as file:
        start = file.read(256).lstrip().lower()
        # The number of members is read from the zip archive's end record. Opening the archive with
        # `zipfile` would load the whole list of members before its length could be checked.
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
        raise InputError(
            f"{path} is an HTML page, not the {kind}. A download may have saved the server's "
            "error page. Download the file again."
        )


def safe_name(name: str) -> str:
    """Convert `name` to a safe file name.

    A name that is already safe is returned unchanged. Otherwise, unsafe characters are replaced,
    and a hash of the original is appended to keep different names distinct.
    """
    if re.fullmatch(r"\w([\w.=,+ -]{0,78}\w)?", name):
        return name
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]
    return re.sub(r"[^\w=,-]+", "_", name)[:60].strip("_=-") + f"_{digest}"


def safe_label(label: str) -> str:
    """Convert a detector's label to a safe file name: `himplos:p=50` becomes `himplos_p=50`."""
    return safe_name(label.replace(":", "_"))


def csv_text(rows: Iterable[Iterable[Any]], number_format: str = "{}") -> str:
    """Format rows as CSV text, with floats in `number_format`.

    A string that a spreadsheet would run as a formula is prefixed with an apostrophe.
    """

    def cell(value: Any) -> Any:
        if isinstance(value, str) and re.match(r"\s*[-=+@]|[\t\r]", value):
            return f"'{value}"
        return number_format.format(value) if isinstance(value, float) else value

    def line(row: Iterable[Any]) -> str:
        # The csv module quotes a carriage return only if it writes its default line ending.
        csv.writer(buffer := io.StringIO()).writerow(map(cell, row))
        return buffer.getvalue().removesuffix("\r\n") + "\n"

    return "".join(map(line, rows))


def output_file(name: PathName, kind: str) -> Path:
    """Check that an output file can be written at the path `name`, and return that path.

    `kind` is the type of output, such as "guard". Raise an error if writing would destroy an
    unrelated file: anything but an empty file or an earlier protomask output of that type.

    Call this before a long computation, so that a bad path fails early.
    """
    path = Path(name).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder; name the file to write.")
    if path.exists() and not (path.is_file() and is_empty_or(kind, path)):
        raise InputError(
            f"{path} exists and is no {kind} that protomask wrote, so it is not replaced. "
            f"Name another file for the {kind}."
        )
    output_folder(path.parent)
    return path


def is_empty_or(kind: str, path: Path) -> bool:
    """Return whether the file is empty, or is an output of this `kind` that protomask wrote."""
    return path.stat().st_size == 0 or has_signature(kind, path)


def has_signature(kind: str, path: Path) -> bool:
    """Return whether the file's content identifies it as a protomask output of the given `kind`."""
    return matches(_SIGNATURES[kind], path)


def matches(pattern: bytes, path: Path) -> bool:
    """Return whether the start of a file's content matches the regular expression `pattern`.

    The result is False if the file is missing, unreadable or empty.
    """
    if not (os.access(path, os.R_OK) and path.is_file()) or path.stat().st_size == 0:
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return re.match(pattern, content, re.DOTALL) is not None


def content_hash(path: Path) -> str:
    """Return the SHA-256 of the file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def output_folder(name: PathName) -> Path:
    """Create an output folder, check that it is writable, and return its path.

    Call this before a long computation, so that a bad path fails early.
    """
    folder = Path(name).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        new_folder_in(folder).rmdir()
    except OSError as error:
        raise InputError(f"Cannot write in the folder {folder}: {error.strerror}.") from None
    return folder


@contextmanager
def locked_folder(name: PathName | None) -> Iterator[Path | None]:
    """A context manager that creates an output folder, and locks it against other runs.

    It yields the folder's path. On exit, the folder is removed if it was newly created and is still
    empty.

    If `name` is None, it does nothing and yields None.
    """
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
    """Open a temporary file for writing, and rename it to `path` if the block succeeds.

    An existing file at `path` therefore survives a crash or a full disk.
    """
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
    """Create a hidden, empty folder with a unique name in `folder`, and return its path.

    `tempfile` is not used, because on Windows it retries for hours if `folder` is not writable.
    """
    path = folder / f".{uuid.uuid4().hex}.partial"
    path.mkdir()
    return path


def usual_file_mode(folder: Path) -> int:
    """Return the permission bits that a new file in `folder` gets.

    A temporary file is created to find out, because the umask cannot be read without changing it.
    """
    probe = folder / f".{uuid.uuid4().hex}.partial"
    probe.touch()
    try:
        return probe.stat().st_mode & 0o777
    finally:
        probe.unlink()


def companion(path: Path) -> Path:
    return path.with_name(path.name + PRIVATE)


def scratch_folder() -> Path:
    """Create a temporary folder that is deleted when this process exits, and return its path."""
    folder = Path(tempfile.mkdtemp(prefix=_SCRATCH))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def is_scratch(folder: Path) -> bool:
    return any(part.startswith(_SCRATCH) for part in folder.parts)
