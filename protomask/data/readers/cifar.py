"""Read CIFAR's pickle files without running any code that they name, not even NumPy's."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from protomask.data.image_set import ImageSet
from protomask.data.inert_pickles import Inert, read_inert
from protomask.errors import explained
from protomask.files import check_file


def read_cifar(folder: Path, split: str, num_classes: int) -> ImageSet:
    if num_classes == 10:
        names = [f"data_batch_{n}" for n in range(1, 6)] if split == "train" else ["test_batch"]
        meta, key = "batches.meta", "label"
    else:
        names, meta, key = [split], "meta", "fine_label"
    with _opened(folder / meta) as content:
        classes = tuple(_text(name) for name in content[f"{key}_names"])
    images, labels = [], []
    for name in names:
        with _opened(folder / name) as batch:
            images.append(_array(batch["data"]).reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1))
            stored = batch[f"{key}s"]
            numbers = _array(stored) if isinstance(stored, Inert) else [int(n) for n in stored]
            labels.append(np.array(numbers, np.int64).reshape(len(images[-1])))
            if images[-1].dtype != np.uint8 or not np.isin(labels[-1], range(len(classes))).all():
                raise ValueError("its pixels or labels are out of range")
    pixels = np.ascontiguousarray(np.concatenate(images))
    return ImageSet(f"{folder}:{split}", pixels, np.concatenate(labels), classes)


def _array(stored: Inert) -> np.ndarray:
    """Rebuild a NumPy array from the placeholder that the safe unpickler returned for it."""
    if stored.state is None:  # Pickle protocol 5 passes the data as arguments.
        data, dtype, shape, order = stored.arguments
    else:
        _, shape, dtype, fortran, data = stored.state
        order = "F" if fortran else "C"
    kind = dtype.arguments[0]
    if kind not in ("u1", "i4", "i8"):
        raise ValueError(f"it holds an array of type {kind}")
    raw = data.encode("latin-1") if isinstance(data, str) else data  # Python 2 wrote bytes as str.
    return np.frombuffer(raw, f"<{kind}").reshape(shape, order=order)


@contextmanager
def _opened(path: Path) -> Iterator[dict[str, Any]]:
    check_file(path, "CIFAR file")
    # A damaged file can raise anything.
    with explained(f"Cannot read the CIFAR file {path}", Exception):
        content = read_inert(path)
        if isinstance(content, Inert):
            raise ValueError(f"it asks to run {content.name}, and only arrays are allowed")
        yield {_text(key): value for key, value in content.items()}


def _text(value: str | bytes) -> str:
    return value if isinstance(value, str) else value.decode()
