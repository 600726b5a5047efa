"""Tell whether protomask wrote a file. The file's name alone never counts as proof.

Some files, such as guards, checkpoints and heatmaps, are recognised by their content. Every other
output is listed with its hash in a manifest file in its folder.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from protomask.errors import explained
from protomask.files import PRIVATE, content_hash, has_signature, write
from protomask.outputs.unlisted import unlisted_outputs

MANIFEST = ".protomask.json"
_FORMAT_VERSION = 1
#: The kinds of file whose content shows that protomask wrote them, wherever they lie.
_SIGNED_KINDS = (
    "guard",
    "checkpoint",
    "report",
    "drawing",
    "table of verdicts",
    "record of a batch job",
)
_SIGNED_COMPANIONS = ("file of training images", "list of sources")


class Manifest:
    """The list of the files that protomask wrote in one folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        #: The SHA-256 of each file, by its path within the folder.
        self.hashes: dict[str, str] = {}
        #: Glob patterns of the files that a run is still writing, or was writing when it died.
        self.unfinished: list[str] = []
        path = folder / MANIFEST
        if not path.exists():
            self.add(unlisted_outputs(folder))
            return
        problem = f"Delete the damaged file {path}, or choose another folder. It cannot be read"
        with explained(problem, ValueError, LookupError, TypeError):
            stored = json.loads(path.read_bytes())
            if stored["format_version"] > _FORMAT_VERSION:
                raise ValueError("a later version of protomask wrote it")
            self.hashes = dict(stored["files"])
            self.unfinished = list(stored["unfinished"])

    def name_of(self, file: Path) -> str:
        return file.relative_to(self.folder).as_posix()

    def add(self, files: Iterable[Path]) -> None:
        for file in files:
            self.hashes[self.name_of(file)] = content_hash(file)

    def lists(self, file: Path) -> bool:
        """Return whether this manifest shows that protomask wrote `file`, and nobody has edited it.

        A file that protomask is still writing, such as a log, always counts as unedited.
        """
        name = self.name_of(file)
        if any(Path("/", name).match(f"/{pattern}") for pattern in self.unfinished):
            return True
        return name in self.hashes and self.hashes[name] == content_hash(file)

    def save(self) -> None:
        """Write the manifest file, or delete it if there is nothing to list."""
        path = self.folder / MANIFEST
        if not (self.hashes or self.unfinished):
            path.unlink(missing_ok=True)
            return
        stored = {
            "format_version": _FORMAT_VERSION,
            "files": self.hashes,
            "unfinished": self.unfinished,
        }
        write(path, json.dumps(stored, indent=1) + "\n")


def foreign_files(folder: Path, files: Iterable[Path]) -> list[Path]:
    """Return those of `files` that belong to the user, and so must not be replaced.

    A file belongs to the user if protomask did not write it, or if it has been edited since.
    """
    manifests: dict[Path, Manifest] = {}

    def is_listed(file: Path) -> bool:
        # A subfolder may hold another run's output, with a manifest of its own.
        for subfolder in file.relative_to(folder).parents:
            if subfolder not in manifests:
                manifests[subfolder] = Manifest(folder / subfolder)
            if manifests[subfolder].lists(file):
                return True
        return False

    def is_ours(file: Path) -> bool:
        if file.is_symlink() or not file.is_file():
            return False
        kinds = _SIGNED_COMPANIONS if file.name.endswith(PRIVATE) else _SIGNED_KINDS
        return any(has_signature(kind, file) for kind in kinds) or is_listed(file)

    return [file for file in files if not is_ours(file)]


def list_files(folder: Path, hashes: Mapping[str, str]) -> None:
    """Add files to the folder's manifest, which is the list of files that protomask wrote there.

    `hashes` maps each file's name to the hash of its content.

    Call this before moving the files into `folder`. Otherwise, a crash between the two steps would
    leave unlisted files, which a later run would mistake for the user's own.
    """
    if not hashes:
        return
    manifest = Manifest(folder)
    manifest.hashes |= hashes
    manifest.save()


def begin_writing(folder: Path, patterns: Iterable[str]) -> None:
    """Record that protomask is about to write the files in `folder` that match the glob `patterns`.

    Use this for files that keep growing, such as TensorBoard logs. protomask normally recognises
    its own outputs by their content hash, but these files have no final hash yet. They are
    recognised by name until the surrounding `ending_writes` block ends.

    First check that none of the user's own files matches `patterns`, or a later run could replace
    it.
    """
    manifest = Manifest(folder)
    manifest.unfinished = sorted({*manifest.unfinished, *patterns})
    manifest.save()


@contextmanager
def ending_writes(folder: Path) -> Iterator[None]:
    """A context manager that, on exit, records the final hashes of log files written in `folder`.

    It covers the files that were announced with `begin_writing`, and records them even after an
    error. A later run uses the hashes to tell whether the user has edited the files.
    """
    try:
        yield
    finally:
        manifest = Manifest(folder)
        if manifest.unfinished:
            for pattern in manifest.unfinished:
                manifest.add(folder.glob(pattern))
            manifest.unfinished = []
            manifest.save()
