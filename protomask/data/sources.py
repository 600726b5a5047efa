"""Open a dataset from its source: a path, or the name of a public dataset."""

import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from protomask.data import catalogue
from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.decoding import SUFFIXES
from protomask.data.readers import archives
from protomask.data.readers.arrays import read_npy, read_npz, read_svhn
from protomask.data.readers.folders import read_folder
from protomask.data.readers.image_lists import read_list
from protomask.data.readers.parquet import read_parquet, read_shards, shards_in
from protomask.data.readers.sidecars import with_sidecars
from protomask.data.readers.tables import read_table
from protomask.errors import InputError, option, unknown
from protomask.files import PathName

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".jsonl", ".parquet", ".pq")
_SET_SUFFIXES = (*archives.SUFFIXES, *_TABLE_SUFFIXES, ".npz", ".npy", ".mat")
_OTHER_SUFFIXES = SUFFIXES | {".gz", ".7z", ".rar", ".xlsx", ".xls", ".ods"}


@dataclass(frozen=True)
class Sources:
    """The settings for reading datasets, with methods to find and open a dataset.

    A source is a folder, an archive, a table, an array file, an image list, or the name of a public
    dataset in the catalogue, such as `cifar10`. Only a `str` can be such a name, never a `Path`.
    """

    data_root: PathName = "data"
    download: bool = True
    jpeg_decoder: str = "pillow"
    skip_unreadable: bool = False

    def __post_init__(self) -> None:
        if self.jpeg_decoder not in ("pillow", "libjpeg9"):
            raise unknown("JPEG decoder", self.jpeg_decoder, ("pillow", "libjpeg9"))

    @property
    def root(self) -> Path:
        return Path(self.data_root).expanduser()

    def exists(self, source: PathName) -> bool:
        return bool(self.path(source) or catalogue.parse(source))

    def needs_a_reader(self, source: PathName) -> bool:
        """Return whether `source` is a packaged dataset, as opposed to plain image files.

        An archive, a table such as a CSV file, an array file and the name of a public dataset all
        give True. An image file or a folder of image files gives False.
        """
        path = Path(source).expanduser()
        if path.is_dir():
            return bool(shards_in(path))
        return not os.path.lexists(path) or path.name.lower().endswith(_SET_SUFFIXES)

    def announce_downloads(self, wanted: Mapping[str, object]) -> None:
        """Print which of the `wanted` datasets will be downloaded, and their sizes."""
        missing = [
            f"{source if name == 'id' else name} ({size})"
            for name, source in wanted.items()
            if (size := catalogue.download_size(source, self.root))
        ]
        if missing and self.download:
            print(
                f"To be downloaded to {self.root}: {', '.join(missing)}. "
                f"{option('skip', 'NAME')} leaves an OOD set out.",
                file=sys.stderr,
            )

    def open(
        self,
        source: PathName,
        limit: int | None = None,
        seed: int = 0,
        role: str | None = None,
        by_class: bool = False,
    ) -> ImageSet:
        """Open `source` as a dataset.

        If the source has splits, `role` ("train", "val" or "test") selects one. If `limit` is set,
        a random sample of at most that many images is returned. `by_class` balances this sample
        across the classes.
        """
        images = replace(self.listed(source, role), jpeg_decoder=self.jpeg_decoder)
        _refuse_two_labels(images)
        images = images.sample(limit, seed, by_class)
        if self.skip_unreadable:
            images = images.without_unreadable()
        # Decoding one image makes an unreadable dataset fail now, before any long work.
        images.image(0)
        return images

    def path(self, source: PathName) -> Path | None:
        given = os.path.expanduser(source)
        places = (given, os.path.join(self.root, given)) if given else ()
        return next(
            (Path(place) for place in places if os.path.exists(_split_pattern(Path(place))[0])),
            None,
        )

    def place(self, source: PathName) -> str:
        """Make `source` independent of the working directory, and return it as a string.

        A local path is made absolute, and the name of a public dataset is left as it is.
        """
        return (
            os.path.abspath(path)
            if (path := self.path(source)) and not self._catalogued(source)
            else str(source)
        )

    def _catalogued(self, source: PathName, role: str | None = None) -> tuple[str, str] | None:
        """Return `(name, split)` if `source` names a public dataset, and None if it does not.

        Raise an `InputError` if `source` is ambiguous. For example, "cifar10" is ambiguous if the
        working directory has a folder `cifar10` that is not where the public dataset is stored.
        """
        named = catalogue.parse(source, role)
        if named and os.path.isdir(source) and not self._lies_in(Path(source), *named):
            raise InputError(
                f"'{source}' is both a folder here and the name of a public dataset. Write "
                f"./{source} for the folder, or {':'.join(named)} for the public dataset."
            )
        return named

    def _lies_in(self, folder: Path, name: str, split: str) -> bool:
        found = catalogue.locate(name, split, self.root) or self.root
        return found.resolve().is_relative_to(folder.resolve())

    def listed(self, source: PathName, role: str | None = None) -> ImageSet:
        """Return all images of `source` as a dataset, without decoding any image file yet."""
        if named := self._catalogued(source, role):
            return catalogue.read(*named, self.root, self.download)
        given, path = Path(source), self.path(source)
        if path is None:
            if len(given.parts) == 1 and not given.suffix:
                raise unknown("folder or catalogue name", source, catalogue.CATALOGUE)
            raise InputError(f"'{source}' does not exist, here or under {self.root}.")
        origin, (path, pattern) = str(path), _split_pattern(path)
        suffix = path.suffix.lower()
        if path.name.lower().endswith(archives.SUFFIXES) and path.is_file():
            about = path.stat()
            version = about.st_ino, about.st_size, about.st_mtime_ns, about.st_ctime_ns
            path = archives.unpacked(path.resolve(), version)
        if path.is_dir() and shards_in(path):
            return read_shards(path, origin, self.root, role)
        if path.is_dir():
            return with_sidecars(read_folder(path, origin, role, pattern), role)
        if suffix in (".parquet", ".pq"):
            return read_parquet([path], origin, self.root, role)
        if suffix == ".npz":
            return read_npz(path, role)
        if suffix == ".npy":
            return read_npy(path)
        if suffix == ".mat":
            return read_svhn(path)
        if suffix in _OTHER_SUFFIXES:
            raise InputError(
                f"{path} is not a dataset. Give a folder, a zip or tar archive, a CSV or parquet "
                "table, an .npz, an .npy or an image list."
            )
        return read_table(path, self.root, role) or read_list(path, self.root)


def _refuse_two_labels(images: ImageSet) -> None:
    if images.columns and images.labels is not None:
        label_of = dict[str, int]()
        for name, label in zip(images.items, images.labels, strict=True):
            if label_of.setdefault(name, label) != label:
                raise InputError(f"{images.origin} gives two labels to {name}. Keep one.")


def _split_pattern(path: Path) -> tuple[Path, str]:
    """Split a path such as `tiles/**/*.jpg` into its folder and a glob pattern for the files.

    A path without `**` is returned unchanged, with the pattern `*`.
    """
    if path.parent.name == "**":
        return path.parents[1], f"*{path.name}"
    return path, "*"
