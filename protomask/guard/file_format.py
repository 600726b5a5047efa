"""Code shared by the reader and the writer of guard files. See docs/formats.md for the format."""

import hashlib
import json
from typing import Any, NamedTuple

from torch import Tensor

from protomask.data.fingerprints import tensors_fingerprint
from protomask.data.preprocessing.transform import Transform
from protomask.detectors import registry
from protomask.detectors.detector_set import DetectorSet
from protomask.detectors.fitted_state import load_fitted_state
from protomask.guard.calibration import Calibration
from protomask.guard.provenance import Provenance
from protomask.models.extraction.features import Extractor

FORMAT_VERSION = 5


class GuardParts(NamedTuple):
    """The contents of a guard file: the model with its detector, metadata, and the thresholds."""

    detector_set: DetectorSet
    provenance: Provenance
    calibration: Calibration | None


def checksum_of(header: dict[str, Any], tensors: dict[str, Tensor]) -> str:
    """Compute the checksum of a guard file.

    It covers the header, and the tensors' names and values. In files older than format version 4,
    it covers only the tensors' values.
    """
    of_tensors = tensors_fingerprint(tensors[key] for key in sorted(tensors))
    if header["format_version"] < 4:
        return of_tensors
    text = json.dumps([header | {"checksum": of_tensors}, sorted(tensors)])
    return hashlib.sha256(text.encode()).hexdigest()


def restored_detectors(
    header: dict[str, Any], tensors: dict[str, Tensor], extractor: Extractor
) -> DetectorSet:
    """Rebuild the fitted OOD detector from a guard file's header and tensors.

    Return a `DetectorSet` that holds the detector and the model of `extractor`. The detector is put
    on the same device as the model.
    """
    detector = registry.create(header["detector"], header["settings"])
    vars(detector).update(header.get("attributes", {}))
    transform = Transform(**header["transform"]) if header["transform"] else None
    detector_set = DetectorSet(extractor, {header["detector"]: detector}, transform)
    load_fitted_state(detector, part_of(tensors, "detector."), detector_set.follow_model())
    return detector_set


def part_of(tensors: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """Select the tensors whose names start with `prefix`, and strip the prefix from the names."""
    return {
        name.removeprefix(prefix): tensor
        for name, tensor in tensors.items()
        if name.startswith(prefix)
    }
