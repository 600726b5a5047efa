"""Files beside a folder's images that say what they are: a table, `.cls` labels, or masks."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from protomask.data.image_set import ImageSet
from protomask.data.readers.columns import labels_of
from protomask.data.readers.tables import read_table
from protomask.data.text import read_text
from protomask.errors import InputError, warn

#: Hugging Face's and Roboflow's.
_TABLES = ("metadata.csv", "metadata.jsonl", "_classes.csv")
_MASK_WORDS = re.compile(
    r"(?i)[_.-]?(masks?|seg[a-z]*|gt|ground.?truth|labels?|annotations?|images?|imgs?)(?![a-z])[/_]?"
)


def with_sidecars(images: ImageSet, role: str | None) -> ImageSet:
    """Labels that such files give win over the names of subfolders."""
    folder = images.folder
    assert folder is not None
    for table in (folder / name for name in _TABLES if (folder / name).is_file()):
        listed = read_table(table, folder, role)
        if listed and listed.labels is not None:
            if not listed.part and (rest := len(images) - len(listed)) > 0:
                warn(
                    f"{rest:,} images of {images.origin} are not in {table.name}, and are left out."
                )
            return replace(listed, origin=images.origin, part=images.part or listed.part)
        if listed and sorted(listed.names) == sorted(images.names):
            order = np.argsort(listed.items)[np.argsort(np.argsort(images.items))]
            images = replace(images, columns=listed.subset(order).columns)
    if _label_file(folder, images.name(0)).is_file():  # as WebDataset has them
        files = (_label_file(folder, name) for name in images.names)
        labels, classes = labels_of(read_text(file, "label", 1000).strip() for file in files)
        images = replace(images, labels=labels, classes=classes)
    _refuse_masks(images)
    return images


def _label_file(folder: Path, name: str) -> Path:
    return (folder / name).with_name(Path(name).name.partition(".")[0] + ".cls")


def _refuse_masks(images: ImageSet) -> None:
    """A mask has its image's path but for the suffix or a word, and only it is nearly two-toned."""
    by_stem: dict[str, list[int]] = {}
    for at, name in enumerate(images.items):
        by_stem.setdefault(_MASK_WORDS.sub("", os.path.splitext(name)[0]), []).append(at)
    alike = [places for places in by_stem.values() if len(places) > 1]
    for places in alike[:: len(alike) // 8 + 1]:
        shares = {images.name(at): _share_of_main_tones(images, at) for at in places[:4]}
        image, *_, mask = sorted(shares, key=shares.__getitem__)
        if shares[mask] > 0.9 > shares[image]:
            suffix, advice = (
                os.path.splitext(image)[1],
                "Move them, or give a table of the images",
            )
            if not mask.endswith(suffix):
                advice = f"Give the set as '{images.origin}/**/*{suffix}'"
            raise InputError(
                f"{images.origin} holds {len(alike):,} masks beside their images, such as {mask}. "
                f"{advice}."
            )


def _share_of_main_tones(images: ImageSet, index: int) -> float:
    counts = sorted(images.image(index).convert("L").histogram())
    return sum(counts[-4:]) / sum(counts)
