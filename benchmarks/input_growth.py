"""Measure how time and memory grow when each kind of input is ten times as large, on Linux.

Each function that makes an input has the input's base size as its docstring, which is printed.
"""

import multiprocessing
import shutil
import tarfile
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow.parquet
from PIL import Image
from timing import seconds

from protomask.data.preprocessing.decoding import read_image
from protomask.data.preprocessing.transform import CIFAR
from protomask.data.readers.archives import unpack, unpacked
from protomask.data.sources import Sources
from protomask_cli.parsing.recipes import read_recipe


def image(folder: Path, scale: int) -> Callable[[], object]:
    """12 megapixels."""
    Image.effect_noise((4000, 3000), 40).convert("RGB").resize((4000, 3000 * scale), 0).save(
        path := folder / "a.jpg"
    )
    return partial(read_image, path)


def array(folder: Path, scale: int) -> Callable[[], object]:
    """10,000 images."""
    np.savez(path := folder / "a.npz", images=np.ones((10_000 * scale, 32, 32, 3), np.uint8))
    return partial(load_all, str(path))


def files(folder: Path, scale: int) -> Callable[[], object]:
    """A folder of 2,000 images."""
    (images := folder / "images").mkdir()
    Image.effect_noise((32, 32), 40).save(images / "0.png")
    for number in range(1, 2000 * scale):
        shutil.copyfile(images / "0.png", images / f"{number}.png")
    return partial(load_all, str(images))


def image_list(folder: Path, scale: int) -> Callable[[], object]:
    """50,000 lines."""
    Image.new("L", (1, 1)).save(folder / "a.png")
    (path := folder / "list.txt").write_text("a.png 1\n" * 50_000 * scale)
    return partial(opened, str(path))


def archive(folder: Path, scale: int) -> Callable[[], object]:
    """2,000 files."""
    files(folder, scale)
    with tarfile.open(path := folder / "a.tar.gz", "w:gz") as packed:
        packed.add(folder / "images", "images")
    return partial(unpack_anew, path)


def zipped(folder: Path, scale: int) -> Callable[[], object]:
    """2,000 files."""
    files(folder, scale)
    return partial(opened, shutil.make_archive(str(folder / "a"), "zip", folder, "images"))


def table(folder: Path, scale: int) -> Callable[[], object]:
    """20,000 rows of CSV."""
    Image.new("L", (1, 1)).save(folder / "a.png")
    (path := folder / "a.csv").write_text("path,label\n" + "a.png,cat\n" * 20_000 * scale)
    return partial(opened, str(path))


def parquet(folder: Path, scale: int) -> Callable[[], object]:
    """2,000 images as bytes."""
    Image.effect_noise((32, 32), 40).save(folder / "a.png")
    rows = [{"bytes": (folder / "a.png").read_bytes(), "path": None}] * 2000 * scale
    pyarrow.parquet.write_table(pyarrow.table({"image": rows}), path := folder / "a.parquet")
    return partial(opened, str(path))


def settings(folder: Path, scale: int) -> Callable[[], object]:
    """500 lines."""
    (path := folder / "a.yaml").write_text("".join(f"key{n}: 1e-4\n" for n in range(500 * scale)))
    return partial(read_recipe, str(path))


def opened(source: str) -> None:
    unpacked.cache_clear()  # Otherwise, a zip file would be unpacked only the first time.
    Sources().open(source)


def unpack_anew(path: Path) -> None:
    unpack(path, Path(tempfile.mkdtemp(dir=path.parent)) / "out")


def load_all(source: str) -> None:
    images = Sources().open(source)
    for start in range(0, len(images), 1024):
        images.load(CIFAR, range(len(images))[start : start + 1024])


def measure(work: Callable[[], object]) -> tuple[float, float]:
    """Return the best of three times in seconds, and the memory in MB that the first run adds."""

    def peak() -> float:
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1000

    Path("/proc/self/clear_refs").write_text("5")  # This resets the peak memory.
    before = peak()
    first, added = seconds(work), peak() - before
    return min(first, seconds(work), seconds(work)), added


if __name__ == "__main__":
    for make in (image, array, files, image_list, archive, zipped, table, parquet, settings):
        cells = []
        for scale in (1, 10):
            with tempfile.TemporaryDirectory() as scratch:
                work = make(Path(scratch), scale)
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                    cells.append(
                        "{:6.2f} s {:6.0f} MB".format(*process.submit(measure, work).result())
                    )
        print(
            f"{make.__name__:<11}{make.__doc__:<27}{cells[0]}   ten times: {cells[1]}", flush=True
        )
