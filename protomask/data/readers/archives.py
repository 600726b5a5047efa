"""Unpack tar and zip archives atomically, and never write outside the target folder."""

import posixpath
import stat
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PureWindowsPath

from protomask import limits
from protomask.data.preprocessing.decoding import is_image_name
from protomask.data.readers.sidecars import SIDECAR_TABLES
from protomask.data.readers.split_names import kind_of
from protomask.errors import explained
from protomask.files import check_file, scratch_folder

SUFFIXES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz", ".tbz2", ".txz")


@cache
def unpacked(archive: Path, version: tuple[int, ...]) -> Path:
    """Unpack an archive to a temporary folder, and return the folder that holds its data.

    If the archive only wraps a single folder, as in `birds.zip/birds/`, that inner folder is
    returned.

    The result is cached, so each archive is unpacked only once. `version` holds file metadata such
    as the archive's size and timestamps. It serves only as part of the cache key, so that a
    modified archive is unpacked again.
    """
    folder = scratch_folder()
    unpack(archive, folder)
    while True:
        entries = [e for e in folder.iterdir() if not e.name.startswith((".", "__MACOSX"))]
        inner = [entry for entry in entries if entry.is_dir()]
        has_data = any(is_image_name(entry) or entry.name in SIDECAR_TABLES for entry in entries)
        if len(inner) != 1 or has_data or kind_of(inner[0].name):
            return folder
        folder = inner[0]


def unpack(archive: Path, folder: Path) -> None:
    """Unpack a zip or tar archive into `folder`, without overwriting existing files."""
    check_file(archive, "archive")
    extract = _extract_zip if archive.suffix.lower() == ".zip" else _extract_tar
    with (
        tempfile.TemporaryDirectory(".partial", ".", folder) as staging,
        explained(f"Cannot unpack {archive}", Exception),  # A damaged file can raise anything.
    ):
        extract(archive, staging)
        _move_new(Path(staging), folder)


def _check_member(name: str, is_plain: bool, count: int, size: int) -> None:
    """Raise a `ValueError` if an archive member is unsafe, or if the archive is too large.

    A member is safe if it is an ordinary file or folder, and its path stays inside the target
    folder. The caller passes `is_plain=False` for any other kind of member, such as a link. `count`
    and `size` are the running totals of members and bytes, including this member.
    """
    path = PureWindowsPath(name)  # This class accepts both kinds of slash.
    if path.anchor or ".." in path.parts or not is_plain:
        raise ValueError(f"its member '{name}' is a link, or points outside its folder")
    if size > limits.ARCHIVE_BYTES or count > limits.ARCHIVE_MEMBERS:
        raise ValueError(
            f"it is past the limit of {limits.ARCHIVE_BYTES:,} bytes "
            f"or {limits.ARCHIVE_MEMBERS:,} files"
        )


def _check_unique(name: str, images: set[str]) -> None:
    """Raise a `ValueError` if an archive holds two images with the same path.

    `images` is the set of the paths seen so far, and `name` is added to it.
    """
    if not is_image_name(name):
        return
    plain_name = posixpath.normpath(name)
    if plain_name in images:
        raise ValueError(f"it holds two images called '{name}'; pack them under different names")
    images.add(plain_name)


def _extract_zip(archive: Path, staging: str) -> None:
    problem = (
        f"The names in {archive} are in a code page that it does not state. Unpack it with the "
        "right one, as in `python -m zipfile --metadata-encoding cp850 -e FILE FOLDER`"
    )
    with explained(problem, UnicodeError):  # macOS writes UTF-8 names without marking them as such.
        packed = zipfile.ZipFile(archive, metadata_encoding="utf-8")
    with packed:
        size, images = 0, set[str]()
        for count, member in enumerate(packed.infolist(), start=1):
            member.filename, size = member.filename.replace("\\", "/"), size + member.file_size
            _check_member(
                member.filename, not stat.S_ISLNK(member.external_attr >> 16), count, size
            )
            _check_unique(member.filename, images)
        packed.extractall(staging, packed.infolist())


def _extract_tar(archive: Path, staging: str) -> None:
    def checked(packed: tarfile.TarFile) -> Iterator[tarfile.TarInfo]:
        size, images = 0, set[str]()
        for count, member in enumerate(packed, start=1):
            size += member.size
            _check_member(member.name, member.isfile() or member.isdir(), count, size)
            _check_unique(member.name, images)
            yield member

    with tarfile.open(archive) as packed:
        packed.extractall(staging, checked(packed), filter="data")
        # tarfile takes a missing header for the end, but a complete archive ends in zero blocks.
        if packed.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise ValueError("it is cut off or damaged")
        while packed.fileobj.read(2**20):  # gzip verifies its checksum only at the end.
            pass


def _move_new(source: Path, target: Path) -> None:
    for entry in source.iterdir():
        if not (target / entry.name).exists():
            entry.rename(target / entry.name)
        elif entry.is_dir():
            _move_new(entry, target / entry.name)
