"""Handle the extra files in an image folder: a metadata table, `.cls` labels, or masks."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from protomask.data.image_set import PROBE_IMAGES, ImageSet
from protomask.data.readers.label_cells import labels_of
from protomask.data.readers.tables import read_table
from protomask.data.text import read_text
from protomask.errors import InputError, some, warn

#: The names that Hugging Face and Roboflow give to the table of labels in an image folder.
SIDECAR_TABLES = ("metadata.csv", "metadata.jsonl", "_classes.csv")
_MASK_WORDS = re.compile(
    r"(?i)[_.-]?(masks?|seg[a-z]*|gt|ground.?truth|labels?|annotations?|images?|imgs?)(?![a-z])[/_]?"
)


def with_sidecars(images: ImageSet, role: str | None) -> ImageSet:
    """Add labels to a folder dataset from its metadata table or its `.cls` label files, if any.

    These labels replace those that were derived from subfolder names.

    The folder is also checked for segmentation masks among its images, which raise an `InputError`.
    """
    folder = images.folder
    assert folder is not None
    for table in (folder / name for name in SIDECAR_TABLES if (folder / name).is_file()):
        listed = read_table(table, folder, role)
        if listed and listed.labels is not None:
            return _as_listed(images, listed, table)
        if listed and sorted(listed.names) == sorted(images.names):
            order = np.argsort(listed.items)[np.argsort(np.argsort(images.items))]
            images = replace(images, columns=listed.subset(order).columns)
    if any(_label_file(folder, name).is_file() for name in images.spread(PROBE_IMAGES).names):
        files = (_label_file(folder, name) for name in images.names)
        labels, classes = labels_of(read_text(file, "label", 1000).strip() for file in files)
        images = replace(images, labels=labels, classes=classes)
    _refuse_masks(images)
    return images


def _as_listed(images: ImageSet, listed: ImageSet, table: Path) -> ImageSet:
    """Restrict a folder dataset to the images that are listed in its metadata table.

    `images` holds all images that were found in the folder. `listed` is the dataset that was read
    from the file `table`. A warning names any images that the table omits.
    """
    in_table = {_file(listed, name) for name in listed.names}
    left_out = [name for name in images.names if _file(images, name) not in in_table]
    if left_out and not listed.part:
        warn(
            f"{len(left_out):,} images of {images.origin} are not in {table.name}, "
            f"and are left out: {some(left_out, 3)}."
        )
    # The folders define the splits, and the table lists the images of all splits.
    if images.part and not listed.part:
        in_split = {_file(images, name) for name in images.names}
        is_in_split = [_file(listed, name) in in_split for name in listed.names]
        listed = listed.subset(np.flatnonzero(is_in_split))
    return replace(listed, origin=images.origin, part=images.part or listed.part)


def _file(images: ImageSet, name: str) -> str:
    return os.path.normpath(os.path.join(images.folder or "", name))


def _label_file(folder: Path, name: str) -> Path:
    """Return the path of the `.cls` file in which WebDataset stores an image's label."""
    return (folder / name).with_name(Path(name).name.partition(".")[0] + ".cls")


def _refuse_masks(images: ImageSet) -> None:
    """Raise an `InputError` if a dataset mixes segmentation masks with its images.

    The check looks for pairs of files with nearly the same name, such as `a.jpg` and `a.png`, or
    `a.png` and `a_mask.png`. A file counts as a mask if it has only a few grey levels while its
    partner has many.
    """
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
