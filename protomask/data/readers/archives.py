"""Unpacking a tar or zip archive so that it appears whole, and only inside its folder."""

import shutil
import stat
import tarfile
import zipfile
from functools import cache
from pathlib import Path, PurePosixPath
from typing import IO

from protomask import limits
from protomask.data.preprocessing import images
from protomask.data.readers.split_names import kind_of
from protomask.errors import explained
from protomask.files import check_file, scratch_folder

SUFFIXES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz", ".tbz2", ".txz")


@cache
def unpacked(archive: Path, size: int, changed: int) -> Path:
    """Its content in a temporary folder, below any folders that only wrap the rest."""
    folder = scratch_folder()
    unpack(archive, folder)
    while True:
        entries = [e for e in folder.iterdir() if not e.name.startswith((".", "__MACOSX"))]
        inner = [entry for entry in entries if entry.is_dir()]
        pictures = any(entry.suffix.lower() in images.SUFFIXES for entry in entries)
        if len(inner) != 1 or pictures or kind_of(inner[0].name):
            return folder
        folder = inner[0]


def unpack(archive: Path, folder: Path) -> None:
    """Unpack into `folder`. Existing entries are left alone. Call it under the archive's lock."""
    check_file(archive, "archive")
    staging = folder / f".{archive.name}.unpacking"
    shutil.rmtree(staging, ignore_errors=True)  # left by a killed run
    staging.mkdir(parents=True)
    try:
        with explained(f"Cannot unpack {archive}", Exception):  # damage can raise anything
            extract = _extract_zip if _is_zip(archive) else _extract_tar
            extract(archive, staging)
            _move_new(staging, folder)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _is_zip(archive: Path) -> bool:
    with archive.open("rb") as file:
        return file.read(4) in (b"PK\3\4", b"PK\5\6")


def _place(member: str, is_plain: bool, count: int, total: int) -> PurePosixPath:
    """Where a member goes. `count` and `total` are the members and bytes with it."""
    name = PurePosixPath(member.replace("\\", "/"))
    if name.is_absolute() or ".." in name.parts or ":" in member[:2]:
        raise ValueError(f"its member '{member}' points outside its folder")
    if not is_plain:
        raise ValueError(f"its member '{member}' is a link or a device")
    if total > limits.ARCHIVE_BYTES or count > limits.ARCHIVE_MEMBERS:
        raise ValueError(
            f"it is past the limit of {limits.ARCHIVE_BYTES:,} bytes "
            f"or {limits.ARCHIVE_MEMBERS:,} files"
        )
    return name


def _copy(content: IO[bytes], target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with target.open("wb") as file:
        shutil.copyfileobj(content, file)


def _extract_zip(archive: Path, staging: Path) -> None:
    with zipfile.ZipFile(archive) as packed:
        members = packed.infolist()
        size = len(members), sum(member.file_size for member in members)
        places = [
            _place(_zip_name(member), not stat.S_ISLNK(member.external_attr >> 16), *size)
            for member in members
        ]
        for member, place in zip(members, places, strict=True):
            if member.flag_bits & 1:
                raise ValueError("it needs a password")
            if not member.filename.endswith(("/", "\\")):
                with packed.open(member) as content:
                    _copy(content, staging / place)


def _zip_name(member: zipfile.ZipInfo) -> str:
    """macOS writes UTF-8 without saying so, and Windows the code page of its language."""
    try:
        return (
            member.filename
            if member.flag_bits & 0x800
            else member.filename.encode("cp437").decode()
        )
    except UnicodeError:
        raise ValueError(
            "its names are in a code page that it does not state. Unpack it with the right one, "
            "as in: python -m zipfile --metadata-encoding cp850 -e FILE FOLDER"
        ) from None


def _extract_tar(archive: Path, staging: Path) -> None:
    total = 0
    with tarfile.open(archive) as members:
        for count, member in enumerate(members, start=1):
            total += member.size
            place = _place(member.name, member.isfile() or member.isdir(), count, total)
            content = members.extractfile(member)
            if content:
                _copy(content, staging / place)
        # tarfile takes a missing header for the end; a whole archive ends in zero blocks.
        if (rest := members.fileobj.read(tarfile.BLOCKSIZE)) != bytes(tarfile.BLOCKSIZE):
            raise ValueError("it is damaged" if rest else "it is cut off")
        while members.fileobj.read(2**20):  # to the end, where gzip checks its checksum
            pass


def _move_new(source: Path, target: Path) -> None:
    for entry in source.iterdir():
        if not (target / entry.name).exists():
            entry.rename(target / entry.name)
        elif entry.is_dir():
            _move_new(entry, target / entry.name)
