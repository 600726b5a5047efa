"""Images stored as arrays: `.npz` and `.npy` files, and SVHN's MATLAB file."""

import zipfile
from pathlib import Path

import numpy as np

from protomask import limits
from protomask.data.image_set import ImageSet
from protomask.data.readers.split_names import kind_of, split_for
from protomask.errors import explained, some
from protomask.files import check_file

_CHANNELS = (1, 3, 4)


def read_npz(path: Path, role: str | None = None) -> ImageSet:
    """Read a dataset from an `.npz` file with the array `images`.

    The arrays `labels` and `classes` (the class names) are optional. If the file has splits, as in
    MedMNIST's `train_images` and `val_labels`, then `role` ("train", "val" or "test") selects one.
    """
    check_file(path, "array file")
    with explained(f"Cannot read the array file {path}", Exception):
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.ARRAY_BYTES:
                raise ValueError(
                    f"it unpacks to more than the limit of {limits.ARRAY_BYTES:,} bytes"
                )
        with np.load(path, allow_pickle=False) as stored:
            splits = {
                kind_of(key): key for key in stored if key.endswith("_images") and kind_of(key)
            }
            part = None
            if splits and "images" not in stored:
                part = split_for(role or "test", splits.values(), str(path))
            prefix = splits[part].removesuffix("images") if part else ""
            if f"{prefix}images" not in stored:
                raise ValueError(f"it has no array 'images', only: {some(stored.files)}")
            images, labels = _as_pixels(stored[f"{prefix}images"]), None
            if f"{prefix}labels" in stored:
                labels = _as_labels(stored[f"{prefix}labels"], len(images))
            classes = tuple(stored["classes"].astype(str).tolist()) if "classes" in stored else None
            if classes and labels is not None and labels.max() >= len(classes):
                raise ValueError(f"it has the label {labels.max()} but {len(classes)} classes")
    return ImageSet(f"{path}:{part}" if part else str(path), images, labels, classes, part=part)


def read_npy(path: Path) -> ImageSet:
    """Read a dataset from an `.npy` file of images.

    A `labels.npy` in the same folder, as in CIFAR-10-C, is used if it has one label per image.
    """
    check_file(path, "array file")
    with explained(f"Cannot read the array file {path}", Exception):
        stored, beside, labels = np.load(path, "r"), path.with_name("labels.npy"), None
        if stored.nbytes > limits.ARRAY_BYTES:
            raise ValueError(f"it is past the limit of {limits.ARRAY_BYTES:,} bytes")
        images = _as_pixels(np.array(stored))
        if beside.exists() and len(found := np.load(beside, "r")) == len(images):
            labels = _as_labels(np.array(found), len(images))
    return ImageSet(str(path), images, labels)


def read_svhn(path: Path) -> ImageSet:
    from scipy.io import loadmat

    check_file(path, "SVHN file")
    with explained(f"Cannot read the SVHN file {path}", Exception):
        stored = loadmat(path, variable_names=["X", "y"])
        images = _as_pixels(stored["X"].transpose(3, 0, 1, 2))
        labels = stored["y"].reshape(len(images)).astype(np.int64) % 10
    return ImageSet(str(path), images, labels)


def _as_pixels(images: np.ndarray) -> np.ndarray:
    """Convert an array of images to uint8 of N x H x W x 3 (or x 4, with an alpha channel).

    Raise a `ValueError` if the order of the axes or the range of the values is ambiguous.
    """
    shape = " x ".join(map(str, images.shape))
    if images.size == 0:
        raise ValueError(f"'images' is empty ({shape})")
    if images.ndim == 3 and images.shape[2] not in _CHANNELS:
        images = images[..., None]
    elif images.ndim == 4 and (images.shape[1] in _CHANNELS) != (images.shape[3] in _CHANNELS):
        images = images.transpose(0, 2, 3, 1) if images.shape[1] in _CHANNELS else images
    else:
        raise ValueError(
            f"the layout of 'images' ({shape}) is ambiguous; "
            "store N x H x W x 3, N x 3 x H x W or N x H x W, with H and W above 4"
        )
    if images.shape[1] * images.shape[2] > limits.IMAGE_PIXELS:
        raise ValueError(f"its images have more than the limit of {limits.IMAGE_PIXELS:,} pixels")
    if images.dtype != np.uint8:
        full = {"f": 1, "b": 1, "i": 255, "u": 255}.get(images.dtype.kind)
        if full is None or not (images.min() >= 0 and images.max() <= full):
            raise ValueError(
                f"'images' is {images.dtype} of an unknown scale; store uint8, or floats in [0, 1]"
            )
        images = np.stack([np.rint(x * np.float32(255 // full)).astype(np.uint8) for x in images])
    return np.ascontiguousarray(images.repeat(3, axis=3) if images.shape[3] == 1 else images)


def _as_labels(labels: np.ndarray, count: int) -> np.ndarray | None:
    if labels.shape not in ((count,), (count, 1)) or labels.dtype.kind not in "iuf":
        raise ValueError(
            f"'labels' must be {count} class numbers, not {labels.dtype} {labels.shape}"
        )
    if (labels == -1).all():
        return None
    if not ((labels >= 0) & (labels < limits.CLASSES) & (labels == np.floor(labels))).all():
        raise ValueError("'labels' must be whole numbers from 0")
    return labels.reshape(count).astype(np.int64)
