"""Checking files before they are read, and writing them whole or not at all."""

import atexit
import csv
import hashlib
import io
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

from protomask.errors import InputError
from protomask.log import log

PathName = str | os.PathLike[str]
_SCRATCH = "protomask-unpacked-"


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
        if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
            return f"'{value}"
        return number_format.format(value) if isinstance(value, float) else value

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(cell, row) for row in rows)
    return buffer.getvalue()


def output_file(name: PathName, inputs: Iterable[PathName | None] = ()) -> Path:
    """A place to write one file, checked before the long run that leads to it."""
    path = Path(name).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder; name the file to write.")
    if any(given and Path(given).expanduser().resolve() == path.resolve() for given in inputs):
        raise InputError(f"{path} is an input of this run. Write to another file.")
    output_folder(path.parent)
    return path


def output_folder(name: PathName) -> Path:
    """A folder to write in. It is made now, so that a bad one fails before the long run."""
    folder = Path(name).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"Cannot write in the folder {folder}: {error.strerror}.") from None
    return folder


@contextmanager
def claimed(name: PathName | None) -> Iterator[Path | None]:
    """An `output_folder` that no other job may use meanwhile. If it stays empty, it goes again."""
    if name is None:
        yield None
        return
    is_new, folder = not Path(name).expanduser().exists(), output_folder(name)
    lock = FileLock(folder / ".lock", timeout=0)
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


@contextmanager
def replacing(folder: Path, also: Iterable[str] = ()) -> Iterator[Path]:
    """A place to write in. Once whole, its files move to `folder`, and earlier ones aside."""
    folder.mkdir(parents=True, exist_ok=True)
    staging = Path(tempfile.mkdtemp(".partial", ".", folder))
    try:
        yield staging
        names = [path.name for path in staging.iterdir()]
        if earlier := set_aside(folder, {*names, *also}):
            log(f"Moved the earlier results to {earlier}")
        for name in names:
            (staging / name).rename(folder / name)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def scratch_folder() -> Path:
    """An empty folder that lasts as long as this process."""
    folder = Path(tempfile.mkdtemp(prefix=_SCRATCH))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def is_scratch(folder: Path) -> bool:
    return any(part.startswith(_SCRATCH) for part in folder.parts)
