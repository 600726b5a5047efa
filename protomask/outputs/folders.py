"""Replace an earlier run's outputs. Only protomask's own files are moved, and none is deleted."""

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
#: File managers create these in any folder that is opened, so they are ignored like hidden files.
_LITTER = ("Thumbs.db", "desktop.ini")


def check_replaceable(folder: Path | None, names: Iterable[str]) -> None:
    """Check that a job can write its outputs to `folder` without replacing any of the user's files.

    `names` lists the files and subfolders that the job will write. An existing file may be replaced
    only if protomask wrote it and nobody has edited it. Any other file raises an `InputError`.

    Call this at the start of a long job, so that it fails early. If `folder` is None, nothing is
    checked.
    """
    if folder is not None:
        _refuse_foreign(folder, _files_named(folder, names))


def are_replaceable(folder: Path, names: Iterable[str]) -> bool:
    """Return whether protomask wrote all files under these names, and nobody has edited them."""
    return not foreign_files(folder, _files_named(folder, names))


def move_aside(folder: Path, names: Iterable[str]) -> Path | None:
    """Move an earlier run's outputs into a backup folder, to make room for new ones.

    `names` lists the files and subfolders of `folder` to move. The backup folder is
    `folder/earlier/N`, where N is the first unused number. Return its path, or None if there was
    nothing to move.
    """
    files = _files_named(folder, names)
    _refuse_foreign(folder, files)
    if not files:
        return None
    manifest = Manifest(folder)
    manifest.save()  # If the move is interrupted, the remaining files are still listed.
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
    """A context manager that yields a temporary folder in which to write a job's outputs.

    If the `with` block succeeds, the outputs are moved into `folder`. Older outputs with the same
    names are first moved to a numbered backup folder, such as `folder/earlier/1`. `also` names
    further old outputs to move to that backup folder.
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
    """Return whether the file's own content shows that protomask wrote it.

    That is true of HTML reports, saved guards (`.guard`) and their thumbnail files (`.private`).
    Such files need no entry in the manifest, the hidden list of protomask's files in a folder.
    """
    # Because guards are among these, saving only a guard creates no manifest file.
    kinds = ("guard", "file of training images", "report")
    return any(has_signature(kind, file) for kind in kinds)


def _list_identical(folder: Path, hashes: dict[str, str]) -> None:
    """Allow protomask to overwrite each file in `folder` that equals the output replacing it.

    `hashes` maps the name of each new output to its SHA-256 hash. An existing file with the same
    name and hash is added to the manifest, which lists the files that protomask may replace. This
    is safe even if the user wrote the file, because no content is lost.
    """
    identical = {
        name: digest
        for name, digest in hashes.items()
        if (folder / name).is_file() and content_hash(folder / name) == digest
    }
    list_files(folder, identical)


def _files_named(folder: Path, names: Iterable[str]) -> list[Path]:
    """Expand `names`, a list of files and subfolders in `folder`, into the paths of existing files.

    Subfolders are searched recursively. A name such as `model.guard` also brings in
    `model.guard.private`, which holds that guard's training thumbnails.
    """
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
            f"This job's outputs would take the place of {some(foreign, 3)}. A file that protomask "
            "did not write, or that has been edited since, is not replaced or moved. Choose "
            "another output folder, or move those files away."
        )


def _move(file: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.move(file, target)


def _remove_emptied_parents(file: Path, folder: Path) -> None:
    for parent in file.parents:
        if parent == folder or parent.is_symlink():
            return
        if any(entry.name != MANIFEST for entry in parent.iterdir()):
            return
        (parent / MANIFEST).unlink(missing_ok=True)
        parent.rmdir()
