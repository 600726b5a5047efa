"""Describing a dataset in an evaluation's run.json."""

from typing import Any

from torch import Tensor

from protomask.data.image_set import ImageSet


def set_record(images: ImageSet, fingerprints: Tensor) -> dict[str, Any]:
    """Return a dataset's source, its size, its skipped files and one hash of all its images.

    `fingerprints` holds a hash of the pixels of each image that was read.
    """
    return {
        "source": images.origin,
        "images": len(fingerprints),
        "skipped": list(images.skipped),
        "fingerprint": f"{int(fingerprints.sum()) % 2**64:016x}",
    }
