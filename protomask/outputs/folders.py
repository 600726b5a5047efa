"""Replacing an earlier run's outputs. Only what protomask wrote moves, and nothing is deleted."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from protomask.errors import InputError, some
from protomask.files import PRIVATE, content_hash, has_signature, new_folder_in
from protomask.log import log
from protomask.outputs.ownership import MANIFEST, Manifest, foreign_files, list_files

_EARLIER = "earlier"
#: File managers leave these in any folder that is opened, like their hidden files.
_LITTER = ("Thumbs.db", "desktop.ini")


def check_replaceable(folder: Path | None, names: Iterable[str]) -> None:
    """Refuse a folder in which any of these outputs' names holds a file that is not protomask's.

    A job calls this before its work. A name may be that of a file or of a subfolder. The `folder`
    is None where a job writes nothing.
    """
    if folder is not None:
        _refuse_foreign(folder, _files_named(folder, names))


def move_aside(folder: Path, names: Iterable[str]) -> Path | None:
    """Move an earlier run's files to `folder/earlier/N`, and return that place if any moved."""
    files = _files_named(folder, names)
    _refuse_foreign(folder, files)
    if not files:
        return None
    manifest = Manifest(folder)
    manifest.save()  # If the move is cut short, the files that remain are still known.
    number = 1
    while os.path.lexists(target := folder / _EARLIER / str(number)):
        number += 1
    for file in files:
        name = manifest.name_of(file)
        _move(file, target / name)
        manifest.hashes.pop(name, None)
        _remove_emptied_parents(file, folder)
    manifest.save()
    return target


@contextmanager
def replacing(folder: Path, also: Iterable[str] = ()) -> Iterator[Path]:
    """Give a staging folder, whose files move into `folder` once the block has written them all.

    Earlier outputs of the same names move aside first, and so do those that `also` names.
    """
    folder.mkdir(parents=True, exist_ok=True)
    staging = new_folder_in(folder)
    try:
        yield staging
        names = [path.name for path in staging.iterdir() if path.name != MANIFEST]
        staged = {file.relative_to(staging): file for file in _files_named(staging, names)}
        hashes = {
            name.as_posix(): content_hash(file)
            for name, file in staged.items()
            if not _needs_no_listing(file)
        }
        _list_identical(folder, hashes)
        if earlier := move_aside(folder, [*names, *also]):
            log(f"Moved the earlier files to {earlier}")
        list_files(folder, hashes)
        for name, file in staged.items():
            _move(file, folder / name)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _needs_no_listing(file: Path) -> bool:
    """Return whether it is part of a guard, so that saving one leaves no manifest beside it."""
    kinds = ("guard", "file of training images", "report")
    return any(has_signature(kind, file) for kind in kinds)


def _list_identical(folder: Path, hashes: dict[str, str]) -> None:
    """List the files that already hold the very bytes that are about to be written there."""
    identical = {
        name: digest
        for name, digest in hashes.items()
        if (folder / name).is_file() and content_hash(folder / name) == digest
    }
    list_files(folder, identical)


def _files_named(folder: Path, names: Iterable[str]) -> list[Path]:
    """Return the files of these names, their companions, and the files in such subfolders."""
    pending = [folder / (name + suffix) for name in set(names) for suffix in ("", PRIVATE)]
    files = set()
    while pending:
        path = pending.pop()
        if path.is_dir() and not path.is_symlink():
            pending += [entry for entry in path.iterdir() if not _is_litter(entry)]
        elif os.path.lexists(path):
            files.add(path)
    return sorted(files)


def _is_litter(path: Path) -> bool:
    return path.name.startswith(".") or path.name in _LITTER


def _refuse_foreign(folder: Path, files: list[Path]) -> None:
    foreign = foreign_files(folder, files)
    earlier = folder / _EARLIER
    if files and os.path.lexists(earlier) and not earlier.is_dir():
        foreign.append(earlier)
    if foreign:
        raise InputError(
            f"This job's outputs would take the place of {some(foreign, 3)}. What protomask did "
            "not write, or what has been edited since, is not replaced or moved. Choose another "
            "output folder, or move those files away."
        )


def _move(file: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.move(file, target)


def _remove_emptied_parents(file: Path, folder: Path) -> None:
    for parent in file.parents:
        if parent == folder or parent.is_symlink() or any(parent.iterdir()):
            return
        parent.rmdir()
