"""The catalogue of public datasets: their local paths, download URLs and checksums."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from filelock import FileLock
from torchvision import datasets

from protomask.data.image_set import ImageSet
from protomask.data.readers.archives import unpack
from protomask.data.readers.arrays import read_svhn
from protomask.data.readers.cifar import read_cifar
from protomask.data.readers.folders import read_folder, walk
from protomask.errors import InputError, explained, unknown
from protomask.files import usual_file_mode


@dataclass(frozen=True)
class Entry:
    """A public dataset, such as CIFAR-10: where to find it and how to read it."""

    title: str
    #: The paths under the data root at which the dataset is looked for. A download uses the first.
    places: tuple[str, ...]
    #: The published number of images in each split. The first split is the default.
    sizes: dict[str, int]
    url: str
    #: The archive's checksum. It is None if the dataset cannot be downloaded without an account.
    md5: str | None
    read: Callable[[Path, str], ImageSet] = lambda path, split: read_folder(path)
    #: The folder under the data root that the archive is unpacked in.
    into: str = ""
    #: The archive's size, where it is known.
    megabytes: int | None = None


_ODIN = "https://www.dropbox.com/s/raw"
_MOS = "http://pages.cs.wisc.edu/~huangrui/imagenet_ood_dataset"
_CIFAR_SIZES = {"test": 10_000, "train": 50_000}
_TEN_THOUSAND = {"test": 10_000}

CATALOGUE = {
    "cifar10": Entry(
        "CIFAR-10",
        ("cifar-10-batches-py", "cifar10/cifar-10-batches-py"),
        _CIFAR_SIZES,
        datasets.CIFAR10.url,
        datasets.CIFAR10.tgz_md5,
        lambda path, split: read_cifar(path, split, 10),
        megabytes=170,
    ),
    "cifar100": Entry(
        "CIFAR-100",
        ("cifar-100-python", "cifar100/cifar-100-python"),
        _CIFAR_SIZES,
        datasets.CIFAR100.url,
        datasets.CIFAR100.tgz_md5,
        lambda path, split: read_cifar(path, split, 100),
        megabytes=169,
    ),
    "svhn": Entry(
        "SVHN",
        ("svhn/test_32x32.mat", "test_32x32.mat"),
        {"test": 26_032},
        datasets.SVHN.split_list["test"][0],
        datasets.SVHN.split_list["test"][2],
        lambda path, split: read_svhn(path),
        into="svhn",
        megabytes=64,
    ),
    "lsun_crop": Entry(
        "LSUN-Crop",
        ("LSUN/test",),
        _TEN_THOUSAND,
        f"{_ODIN}/fhtsw1m3qxlwj6h/LSUN.tar.gz",
        "458a0a0ab8e5f1cb4516d7400568e460",
        megabytes=17,
    ),
    "lsun_resize": Entry(
        "LSUN-Resize",
        ("LSUN_resize/LSUN_resize",),
        _TEN_THOUSAND,
        f"{_ODIN}/moqh2wh8696c3yl/LSUN_resize.tar.gz",
        "278b7b31c8cb7e804a1465a8ce03a2dc",
        megabytes=5,
    ),
    "isun": Entry(
        "iSUN",
        ("iSUN/iSUN_patches",),
        {"test": 8925},
        f"{_ODIN}/ssz7qxfqae0cca5/iSUN.tar.gz",
        "be77b0f2c26fda898afac5f99645ee70",
        megabytes=4,
    ),
    "textures": Entry(
        "Textures",
        ("dtd/images", "dtd/dtd/images"),
        {"test": 5640},
        "https://www.robots.ox.ac.uk/~vgg/data/dtd/download/dtd-r1.0.1.tar.gz",
        "fff73e5086ae6bdbea199a49dfb8a4c1",
        megabytes=625,
    ),
    "places365": Entry(
        "Places365",
        ("places365/test_256", "test_256", "places365"),
        _TEN_THOUSAND,
        "http://data.csail.mit.edu/places/places365/test_256.tar",
        "f532f6ad7b582262a2ec8009075e186b",
        lambda path, split: replace(read_folder(path).sample(10_000, seed=0), sampled=False),
        into="places365",
        megabytes=4400,
    ),
    "imagenet": Entry(
        "ImageNet-1k",
        ("imagenet/{split}",),
        {"val": 50_000, "train": 1_281_167},
        "https://image-net.org/download.php",
        None,
    ),
    **{
        name.lower(): Entry(name, (name,), _TEN_THOUSAND, f"{_MOS}/{name}.tar.gz", md5)
        for name, md5 in (
            ("iNaturalist", "5be6ea8aa027d7b631916427b32cb335"),
            ("SUN", "8469c3ada62211477954ec1be53b12d0"),
            ("Places", "b5cb5eba2754ae2a28beea8718db699a"),
        )
    },
}


def download_size(source: object, root: Path) -> str | None:
    """Return the download size of the public dataset `source` as text, such as "about 17 MB".

    Return None if no download is needed or possible.
    """
    name, split = parse(source) or ("", "")
    entry = CATALOGUE.get(name)
    if not (entry and entry.md5) or locate(name, split, root) or _archive(entry, root).exists():
        return None
    return f"about {entry.megabytes:,} MB" if entry.megabytes else "size unknown"


def parse(source: object, role: str | None = None) -> tuple[str, str] | None:
    """Parse a dataset name such as `cifar100:train` into the tuple `(name, split)`.

    If the name has no split, as in `cifar100`, the dataset's default split is used. A caller that
    needs training data passes `role="train"`, which makes the train split the default.

    Return None if `source` is not a string that names a built-in dataset.
    """
    name, _, split = source.partition(":") if isinstance(source, str) else ("", "", "")
    if name not in CATALOGUE:
        return None
    splits = CATALOGUE[name].sizes
    split = split or ("train" if role == "train" else next(iter(splits)))
    if split not in splits:
        raise unknown(f"split of {name}", split, splits)
    return name, split


def locate(name: str, split: str, root: Path) -> Path | None:
    """Return the path of a public dataset's split under `root`, or None if it is missing."""
    for place in CATALOGUE[name].places:
        path = root / place.format(split=split)
        content = path.glob("*") if name.startswith("cifar") else walk(path)
        if path.is_file() or (path.is_dir() and any(content)):
            return path
    return None


def read(name: str, split: str, root: Path, allow_download: bool) -> ImageSet:
    """Read one split of a public dataset from the data folder `root`.

    If the dataset is missing, it is unpacked from an archive in `root`. If the archive is missing
    too, it is downloaded, provided that `allow_download` is true.
    """
    entry = CATALOGUE[name]
    images = entry.read(
        locate(name, split, root) or _obtain(name, split, root, allow_download), split
    )
    return replace(images, origin=f"{name}:{split}", published_size=entry.sizes[split])


def locate_all(root: Path) -> dict[str, Path | None]:
    """Map each public dataset's name to its path under `root`, or to None if it is missing."""
    places = {}
    for name, entry in CATALOGUE.items():
        default_split = next(iter(entry.sizes))
        places[name] = locate(name, default_split, root)
    return places


def fetch(source: str, root: Path) -> ImageSet:
    """Return a public dataset such as `cifar100:train`, downloading it to `root` if needed."""
    parsed = parse(source)
    if parsed is None:
        raise unknown("set", source, CATALOGUE)
    name, split = parsed
    return read(name, split, root, allow_download=True)


def _archive(entry: Entry, root: Path) -> Path:
    """Return the path of a dataset's archive under `root`.

    If the archive does not exist yet, the path is where it should be downloaded to.
    """
    places = [folder / entry.url.rpartition("/")[2] for folder in (root / entry.into, root)]
    return next((place for place in places if place.exists()), places[0])


def _obtain(name: str, split: str, root: Path, allow_download: bool) -> Path:
    """Unpack a missing dataset, downloading it first if needed, and return its path."""
    entry = CATALOGUE[name]
    place = root / entry.places[0].format(split=split)
    missing = f"{entry.title} is not at {place}."
    if entry.md5 is None:
        raise InputError(
            f"{missing} Get it from {entry.url} and put it there, with one folder per class."
        )
    archive, folder = _archive(entry, root), root / entry.into
    try:
        if not (archive.exists() or allow_download):
            raise InputError("Downloads are off.")
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(root / f".{name}.lock"):
            # Another process may have unpacked the dataset while this one waited for the lock.
            if not locate(name, split, root):
                if not archive.exists():
                    _download(entry, archive)
                if archive != place:
                    unpack(archive, folder)
        if found := locate(name, split, root):
            return found
        raise InputError(f"{archive} does not hold {entry.places[0]}.")
    except InputError as error:
        raise InputError(f"{missing} {error} Get {entry.url} and save it as {archive}.") from None


def _download(entry: Entry, path: Path) -> None:
    """Download a dataset's archive to `path`. The file appears only if its checksum is right."""
    import pooch

    hashes, urls = {path.name: f"md5:{entry.md5}"}, {path.name: entry.url}
    store = pooch.Pooch(path.parent, "", hashes, urls, retry_if_failed=4)
    with explained("The download failed", OSError, ValueError):
        store.fetch(path.name, progressbar=True)
    # pooch creates a file that only its owner can read, but the data root may be shared.
    path.chmod(usual_file_mode(path.parent))
