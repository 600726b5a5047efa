"""The disk cache of features, which is keyed by the model and by each image's content.

Each backbone has its own folder. The shard files in it hold one row per image, under the hash of
that image. A cached row is therefore found again in any batch, job or dataset. Files are written
atomically, so a killed run loses at most one batch, and runs can share the cache without a lock.

Other slow results are stored in checksummed files of the same format:

- `stamps/` holds the hashes of image files that have not changed since they were hashed.
- `fits/` holds the results of slow steps in fitting detectors.
- `graphs/` holds the model as it was exported for optimised inference.
"""

import contextlib
import hashlib
import json
import os
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
import torch.nn.functional as F
from torch import Tensor

from protomask import __version__
from protomask.data.fingerprints import tensors_fingerprint
from protomask.errors import warn
from protomask.files import PathName, write

#: Entries are keyed by a file's bytes. So also raise this version whenever a change in decoding
#: gives different pixels for the same file.
FORMAT_VERSION = 4
_WORTH_REMEMBERING = 10**6
_DAMAGE = (OSError, safetensors.SafetensorError, KeyError, RuntimeError, TypeError)
#: Named tensors that each have one row per image.
Columns = dict[str, Tensor]


def cache_root(given: PathName | None = None) -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "protomask"
    return Path(given or os.environ.get("PROTOMASK_CACHE") or home).expanduser()


def hash_of(identity: Any) -> str:
    text = json.dumps([FORMAT_VERSION, identity], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


class FeatureCache:
    """A disk cache of one model's per-image features, keyed by a hash of each image.

    Each entry has a `kind`, a string that says what is stored for the image. For example:

    - `rows`: a hash of the image's pixels
    - `rows+features`: that hash and the basic features
    - `rows+features+extras`: all of the above, and optional features such as activation peaks

    A lookup also finds entries that hold more than was requested. For example, a lookup of
    `rows+features` can use a `rows+features+extras` entry.
    """

    def __init__(self, root: Path, name: str) -> None:
        self.folder, self._writable = root / f"features-{name}", True
        #: For each kind, a mapping from an image's key to its shard's name and its row in that
        #: shard.
        self._indexes: dict[str, dict[int, tuple[str, int]]] = {}
        self._checked: set[str] = set()

    def index(self, kind: str) -> dict[int, tuple[str, int]]:
        if kind not in self._indexes:
            self._indexes[kind] = {}
            for file in sorted(self.folder.glob(f"{kind}*/*.safetensors")):
                # A damaged shard is skipped, so its images are extracted again.
                with contextlib.suppress(*_DAMAGE):
                    keys = safetensors.torch.load_file(file)["keys"]
                    self._add_to_index(kind, f"{file.parent.name}/{file.stem}", keys)
        return self._indexes[kind]

    def rows(
        self, keys: Tensor, kind: str, compute: Callable[[tuple[int, ...]], Columns], new_kind: str
    ) -> Columns:
        """Look up the cached results of some images, and compute and cache the missing ones.

        Args:
            keys: The cache key of each image.
            kind: The kind of result to look up, such as "previews".
            compute: A function that computes the missing results. It receives the positions of the
                uncached images in `keys`.
            new_kind: The kind under which the newly computed results are cached.

        Returns:
            A dict of tensors, each with one row per key.
        """
        index, wanted = self.index(kind), dict[str, list[tuple[int, int]]]()
        for place, key in enumerate(keys.tolist()):
            name, row = index.get(key, ("", 0))
            wanted.setdefault(name, []).append((place, row))
        places, parts, missing = list[int](), list[Columns](), list[int]()
        for name, pairs in wanted.items():
            here, rows = zip(*pairs, strict=True)
            if shard := name and self.load(name):
                places += here
                at = torch.tensor(rows)
                parts.append({title: column.index_select(0, at) for title, column in shard.items()})
            else:
                missing += here
        if missing := sorted(missing):
            new = {title: column.cpu() for title, column in compute(tuple(missing)).items()}
            parts.append(new)
            name = f"{new_kind}/{tensors_fingerprint([keys[missing]])}"
            self.save(name, new | {"keys": keys[missing]})
            for each in filter(new_kind.startswith, self._indexes):
                self._add_to_index(each, name, keys[missing])
        order = torch.tensor(places + missing).argsort()
        shared = set.intersection(*map(set, parts)) - {"keys"}
        return {title: _joined([part[title] for part in parts])[order] for title in shared}

    def load(self, name: str) -> Columns | None:
        """Return the memory-mapped tensors of a cache file, or None if it is missing or damaged.

        A file with a wrong checksum is deleted.
        """
        file = self.folder / f"{name}.safetensors"
        with contextlib.suppress(*_DAMAGE):
            tensors = safetensors.torch.load_file(file)
            checksum = tensors.pop("checksum").item()
            if name in self._checked or checksum == _checksum(tensors):
                self._checked.add(name)
                return tensors
            file.unlink()
        return None

    def save(self, name: str, tensors: Mapping[str, Tensor]) -> None:
        stored = {title: tensor.cpu().contiguous() for title, tensor in tensors.items()}
        stored["checksum"] = torch.tensor(_checksum(stored))
        self._write(f"{name}.safetensors", safetensors.torch.save(stored))

    def remembered(self, function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        """Return `function(*arguments)`, reusing the result from the disk cache if it is there.

        The cache key includes the function's name and a hash of the tensors. The cache is bypassed
        if the tensors are small, or if the function is not part of protomask.
        """
        # A user's code has no version that would invalidate the cache when the code changes.
        is_ours = function.__module__.startswith("protomask.")
        if not is_ours or sum(argument.numel() for argument in arguments) < _WORTH_REMEMBERING:
            return function(*arguments)
        name = f"fits/{function.__name__}-{__version__}-{tensors_fingerprint(arguments)}"
        if stored := self.load(name):
            return stored["result"].to(arguments[0].device, copy=True)
        # A cached result is contiguous when it is read, so a fresh one must be too.
        result = function(*arguments).contiguous()
        self.save(name, {"result": result})
        return result

    def save_notes(self, name: str, notes: Mapping[str, Any]) -> None:
        self._write(f"{name}.json", json.dumps(notes, indent=1))

    def _add_to_index(self, kind: str, name: str, keys: Tensor) -> None:
        self._indexes[kind].update((key, (name, row)) for row, key in enumerate(keys.tolist()))

    def _write(self, name: str, content: str | bytes) -> None:
        try:
            if self._writable:
                write(self.folder / name, content)
        except OSError as error:
            self._writable = False
            warn(f"Going on without saving features to {self.folder.parent}: {error.strerror}.")


def read_notes(path: Path) -> dict[str, Any]:
    """Return the content of a JSON file in the cache, or {} if the file is missing or damaged."""
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _joined(parts: list[Tensor]) -> Tensor:
    """Concatenate tensors along their first dimension, zero-padding 2-D ones to the same width."""
    # Widths can differ because a row may hold the bytes of a JPEG preview of an image.
    width = max(part.shape[-1] for part in parts)
    return torch.cat([F.pad(p, (0, width - p.shape[-1])) if p.ndim == 2 else p for p in parts])


def _checksum(tensors: Mapping[str, Tensor]) -> int:
    value = 0
    for name, tensor in sorted(tensors.items()):
        value = zlib.crc32(f"{name}{tensor.dtype}{tuple(tensor.shape)}".encode(), value)
        value = zlib.crc32(tensor.numpy().data, value)
    return value
