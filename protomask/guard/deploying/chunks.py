"""The chunks of a batch job, and the files that hold their results until the job ends."""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

from protomask.data.fingerprints import content_keys
from protomask.data.stamps import stamp_of
from protomask.engine.cache import hash_of
from protomask.files import content_hash


class Chunk(NamedTuple):
    #: Its first line is JSON that says what was judged. The other lines are the rows.
    file: Path
    names: tuple[str, ...]
    images: tuple[Any, ...]
    #: The files' stamp and the hash of their content, both taken before they are decoded.
    stamp: str | None = None
    content: str | None = None


class Summary(NamedTuple):
    """The first line of a chunk's file."""

    stamp: str | None
    content: str | None
    images: int
    #: The places in the chunk of the unreadable images, and of the rejected ones.
    unreadable: list[int]
    rejected: list[int]
    #: The place and the name of each image whose map was drawn.
    maps: list[tuple[int, str]]


def summary_of(file: Path) -> Summary:
    with file.open("rb") as opened:
        return Summary(**json.loads(opened.readline()))


def staged_map(file: Path, place: int) -> Path:
    """Return where the map of one image of a chunk lies until the job ends."""
    return file.with_suffix(f".{place}.map")


def version_of(file: Path) -> tuple[int, int]:
    """Return a value that changes whenever the file is written again."""
    status = file.stat()
    return status.st_ino, status.st_mtime_ns


def stamp_of_images(images: tuple[Any, ...]) -> str | None:
    """Return the files' stamp, which spares a resumed run from reading untouched files."""
    if not all(isinstance(image, Path) for image in images):
        return None
    return stamp_of([os.path.abspath(image) for image in images])


def content_of_images(images: tuple[Any, ...]) -> str:
    """Return one hash of the content of all these files or arrays."""
    return hash_of([_content_of(image) for image in images])


def _content_of(image: Any) -> Any:
    if not isinstance(image, Path):
        return content_keys([image.tobytes()], image.shape).item()
    try:
        return content_hash(image) if image.is_file() else None
    except OSError as error:  # Decoding fails too, and reports the cause in the image's row.
        return error.errno
