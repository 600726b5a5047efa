"""Unpacking a tar archive so that it appears whole, and only inside its folder."""

import shutil
import tarfile
import zlib
from pathlib import Path, PurePosixPath

from protomask import limits
from protomask.errors import InputError, reason
from protomask.files import check_file


def unpack(archive: Path, folder: Path) -> None:
    """Unpack into `folder`. Existing entries are left alone. Call it under the archive's lock."""
    check_file(archive, "archive")
    staging = folder / f".{archive.name}.unpacking"
    shutil.rmtree(staging, ignore_errors=True)  # left by a killed run
    staging.mkdir(parents=True)
    try:
        _extract(archive, staging)
        _move_new(staging, folder)
    except (tarfile.TarError, EOFError, zlib.error, ValueError, OSError) as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise InputError(f"Cannot unpack {archive}: {reason(error)}.") from None
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _extract(archive: Path, staging: Path) -> None:
    total = 0
    with tarfile.open(archive) as members:
        for count, member in enumerate(members, start=1):
            name = PurePosixPath(member.name.replace("\\", "/"))
            if name.is_absolute() or ".." in name.parts or ":" in member.name[:2]:
                raise ValueError(f"its member '{member.name}' points outside its folder")
            if not (member.isfile() or member.isdir()):
                raise ValueError(f"its member '{member.name}' is a link or a device")
            total += member.size
            if total > limits.ARCHIVE_BYTES or count > limits.ARCHIVE_MEMBERS:
                raise ValueError(
                    f"it is past the limit of {limits.ARCHIVE_BYTES:,} bytes "
                    f"or {limits.ARCHIVE_MEMBERS:,} files"
                )
            if content := members.extractfile(member):
                (staging / name).parent.mkdir(parents=True, exist_ok=True)
                with (staging / name).open("wb") as file:
                    shutil.copyfileobj(content, file)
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
