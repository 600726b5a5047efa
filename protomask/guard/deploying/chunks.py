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
    """A run of consecutive images that a batch job processes and saves as one unit."""

    #: The file for the chunk's results. Its first line is a `Summary` as JSON, and CSV rows follow.
    file: Path
    names: tuple[str, ...]
    images: tuple[Any, ...]
    #: A hash of the image files' metadata, and a hash of their content. Both are computed before
    #: the images are decoded.
    stamp: str | None = None
    content: str | None = None


class Summary(NamedTuple):
    """Metadata about one finished chunk of a batch job, stored on the first line of its file.

    A resumed job uses it to decide whether the chunk's results are still valid.
    """

    stamp: str | None
    content: str | None
    #: The number of images in the chunk.
    images: int
    #: The indices, within the chunk, of the unreadable images and of the rejected images.
    unreadable: list[int]
    rejected: list[int]
    #: The index and the name of each image whose heatmap was saved.
    maps: list[tuple[int, str]]


def summary_of(file: Path) -> Summary:
    with file.open("rb") as opened:
        return Summary(**json.loads(opened.readline()))


def staged_map(file: Path, place: int) -> Path:
    """Return the temporary path for the heatmap of the image at index `place` in a chunk.

    `file` is the chunk's result file.
    """
    return file.with_suffix(f".{place}.map")


def version_of(file: Path) -> tuple[int, int]:
    """Return the file's inode and modification time, which change whenever it is rewritten."""
    status = file.stat()
    return status.st_ino, status.st_mtime_ns


def stamp_of_images(images: tuple[Any, ...]) -> str | None:
    """Hash the image files' metadata, such as their sizes and modification times.

    A resumed job uses this hash to see that the files are unchanged, without reading them all.

    Return None if the images are not files, or if their metadata could miss a change, as it can on
    Windows.
    """
    if not all(isinstance(image, Path) for image in images):
        return None
    return stamp_of([os.path.abspath(image) for image in images])


def content_of_images(images: tuple[Any, ...]) -> str:
    """Return one hash of the contents of all the given image files or arrays."""
    return hash_of([_content_of(image) for image in images])


def _content_of(image: Any) -> Any:
    if not isinstance(image, Path):
        return content_keys([image.tobytes()], image.shape).item()
    try:
        return content_hash(image) if image.is_file() else None
    # Decoding will fail too, and will report the cause in the image's row.
    except OSError as error:
        return error.errno
