"""The guard file: safetensors, with a JSON header. docs/formats.md describes it."""

import hashlib
import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import safetensors.torch
import torch
from torch import Tensor, nn

from protomask.data.fingerprints import tensors_fingerprint, weights_fingerprint
from protomask.data.preprocessing.transform import Transform
from protomask.detectors import registry
from protomask.detectors.detector_set import DetectorSet
from protomask.errors import InputError, explained
from protomask.files import companion, output_file, write
from protomask.guard.identity import probe_answer
from protomask.models.extraction.features import Extractor
from protomask.models.passes import close, probe_images

if TYPE_CHECKING:
    from protomask.guard.guard import Guard

FORMAT_VERSION = 5
#: The attributes of a guard that its file holds as they are. Earlier versions lack some.
TENSORS = ("fitted_on", "calibrated_on", "profile")
VALUES = (
    "unit",
    "cross_fitted",
    "left_out",
    "takes_signed",
    "takes_any_size",
    "catches",
    "has_classes",
)


def write_guard(guard: "Guard", path: Path, weights: bool) -> None:
    guard.ready()
    limits, spec = guard.calibration, None
    detector, answer = (
        guard.fitted_detector,
        probe_answer(guard.detector_set.extractor, guard.input_shape),
    )
    parts: dict[str, Any] = {
        "detector": detector.state_dict(),
        "examples": guard.examples,
        "probe": dict(enumerate(answer)),
    }
    if weights:
        if guard.spec is None:
            raise InputError(
                "A file cannot rebuild a module of your own, so it cannot hold its weights. Save "
                "the guard without them, or fit it on a checkpoint, with arch='FILE.py:NAME'."
            )
        spec = replace(guard.spec, classes=guard.classes)
        parts["model"] = guard.model.state_dict()
    tensors = {name: getattr(guard, name) for name in TENSORS if getattr(guard, name) is not None}
    tensors |= {f"{name}.{key}": parts[name][key] for name in parts for key in parts[name]}
    if limits:
        tensors |= {"calibration": limits.scores, "calibration_labels": limits.labels}
    tensors = {key: value.cpu().contiguous().clone() for key, value in tensors.items()}
    header = {
        "format_version": FORMAT_VERSION,
        **{
            name: getattr(guard, name)
            for name in ("detector", "settings", "classes", "input_shape", *VALUES)
        },
        "attributes": registry.plain_attributes(detector),
        "tpr": limits and limits.tpr,
        "confidence": limits and limits.confidence,
        "threshold": limits and limits.common,
        "per_class": bool(limits and limits.per_class),
        "rare_together": bool(limits and limits.rare_together),
        "backbone_path": dict.fromkeys(guard.backbone_path, ""),
        "transform": guard.transform and asdict(guard.transform),
        "layout": asdict(guard.detector_set.extractor.layout),
        "model": spec and asdict(spec),
        "weights_fingerprint": weights_fingerprint(guard.model),
    }
    header["checksum"] = checksum_of(header, tensors)
    if registry.is_plugin(detector) and answer:
        _check_restored(guard, header, tensors)
    if guard.training_previews:
        guard.training_previews.save(
            output_file(companion(path), "file of training images"), guard.fitted_on
        )
    write(path, safetensors.torch.save(tensors, {"protomask": json.dumps(header)}))


def checksum_of(header: dict[str, Any], tensors: dict[str, Tensor]) -> str:
    """From version 4 on, it covers the header and the tensors' names too."""
    of_tensors = tensors_fingerprint(tensors[key] for key in sorted(tensors))
    if header["format_version"] < 4:
        return of_tensors
    text = json.dumps([header | {"checksum": of_tensors}, sorted(tensors)])
    return hashlib.sha256(text.encode()).hexdigest()


def restored_detectors(
    header: dict[str, Any], tensors: dict[str, Tensor], extractor: Extractor
) -> DetectorSet:
    detector = registry.create(header["detector"], header["settings"])
    vars(detector).update(header.get("attributes", {}))
    transform = header["transform"] and Transform(**header["transform"])
    detector_set = DetectorSet(extractor, {header["detector"]: detector}, transform)
    device, declared = detector_set.follow_model(), detector.state_dict(keep_vars=True)
    for key, tensor in part_of(tensors, "detector.").items():
        if isinstance(declared.get(key), nn.Parameter):
            declared[key].data = tensor.to(device)
        else:
            owner, _, buffer = key.rpartition(".")
            detector.get_submodule(owner).register_buffer(buffer, tensor.to(device))
    return detector_set


def part_of(tensors: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}


@torch.no_grad()
def _check_restored(guard: "Guard", header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """A user's detector may keep fitted state where no file would hold it."""
    probe = probe_images(guard.input_shape, 8).to(guard.ready())
    features = guard.extract(probe)
    problem = f"{guard.detector} would lose its fit. It must store each tensor with self.keep()"
    with explained(problem, AttributeError, TypeError, ValueError, LookupError):
        scores = restored_detectors(header, tensors, guard.detector_set.extractor)(features, probe)
        if not close(scores, guard.detector_set(features, probe), 1e-5):
            raise ValueError("its scores change")
