"""Listing and clearing the feature cache, which has one entry for each backbone."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from protomask.engine.cache import cache_root, read_notes
from protomask.errors import unknown
from protomask.files import PathName

_PREFIX = "features-"
#: Only folders whose names match this pattern belong to the cache. Nothing else is ever touched.
_FOLDER_PATTERN = _PREFIX + 32 * "[0-9a-f]"
_NAME_LENGTH = 12


class CacheEntry(NamedTuple):
    #: The start of the hash in the folder's name.
    name: str
    folder: Path
    #: The total size of the folder's files, in bytes.
    size: int
    #: A description of the backbone. It is empty if none was recorded.
    model: str


def list_cache(cache_dir: PathName | None = None) -> list[CacheEntry]:
    """Return the entries of the cache in `cache_dir`, or of the default cache."""
    return [_entry(folder) for folder in _folders(cache_dir).values()]


def clear_cache(cache_dir: PathName | None = None, names: Sequence[str] = ()) -> list[CacheEntry]:
    """Delete the named cache entries, or all if none is named, and return the deleted entries.

    Nothing is deleted if one of the names is unknown.
    """
    folders = _folders(cache_dir)
    for name in names:
        if name not in folders:
            raise unknown("cache entry", name, folders)
    chosen = dict.fromkeys(names or folders)
    entries = [_entry(folders[name]) for name in chosen]
    for entry in entries:
        shutil.rmtree(entry.folder)
    return entries


def _folders(cache_dir: PathName | None) -> dict[str, Path]:
    folders = sorted(cache_root(cache_dir).glob(_FOLDER_PATTERN))
    return {_name_of(folder): folder for folder in folders}


def _name_of(folder: Path) -> str:
    return folder.name.removeprefix(_PREFIX)[:_NAME_LENGTH]


def _entry(folder: Path) -> CacheEntry:
    size = sum(file.stat().st_size for file in folder.rglob("*.*"))
    model = read_notes(folder / "model.json").get("model", "")
    return CacheEntry(_name_of(folder), folder, size, model)
