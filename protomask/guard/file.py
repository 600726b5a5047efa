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
from protomask.detectors.panel import Panel
from protomask.errors import InputError, explained
from protomask.files import companion, output_file, write
from protomask.guard.identity import probe_answer
from protomask.models.extraction.features import Extractor
from protomask.models.passes import close, probe_images

if TYPE_CHECKING:
    from protomask.guard.guard import Guard

FORMAT_VERSION = 4


def write_guard(guard: "Guard", path: Path, weights: bool) -> None:
    guard.ready()
    limits, spec = guard.calibration, None
    tensors = {"fitted_on": guard.fitted_on, "calibration": torch.empty(0, dtype=torch.float64)}
    detector, answer = guard.fitted_detector, probe_answer(guard.panel.extractor, guard.input_shape)
    tensors |= {"calibrated_on": guard.calibrated_on}
    tensors |= {f"detector.{key}": value for key, value in detector.state_dict().items()}
    tensors |= {f"examples.{key}": value for key, value in guard.examples.items()}
    tensors |= {f"probe.{number}": part for number, part in enumerate(answer)}
    if limits:
        tensors |= {"calibration": limits.scores, "calibration_labels": limits.labels}
    if guard.profile is not None:
        tensors["profile"] = guard.profile
    if weights:
        if guard.spec is None:
            raise InputError(
                "A file cannot rebuild a module of your own, so it cannot hold its weights. Save "
                "the guard without them, or fit it on a checkpoint, with arch='FILE.py:NAME'."
            )
        spec = replace(guard.spec, classes=guard.classes)
        tensors |= {f"model.{key}": value for key, value in guard.model.state_dict().items()}
    tensors = {
        key: value.cpu().clone(memory_format=torch.contiguous_format)
        for key, value in tensors.items()
    }
    header = {
        "format_version": FORMAT_VERSION,
        "detector": guard.detector,
        "settings": guard.settings,
        "attributes": registry.plain_attributes(detector),
        "tpr": limits and limits.tpr,
        "confidence": limits and limits.confidence,
        "threshold": limits and limits.common,
        "per_class": bool(limits and limits.per_class),
        "rare_together": bool(limits and limits.rare_together),
        "unit": guard.unit,
        "cross_fitted": guard.is_cross_fitted,
        "takes_signed": guard.takes_signed,
        "backbone_path": dict.fromkeys(guard.backbone_path, ""),
        "catches": guard.catches,
        "classes": guard.classes,
        "has_classes": guard.has_classes,
        "transform": guard.transform and asdict(guard.transform),
        "input_shape": guard.input_shape,
        "layout": asdict(guard.panel.extractor.layout),
        "model": spec and asdict(spec),
        "weights_fingerprint": weights_fingerprint(guard.model),
    }
    header["checksum"] = checksum_of(header, tensors)
    if registry.is_plugin(detector) and answer:
        _check_restored(guard, header, tensors)
    if guard.pictures:
        guard.pictures.save(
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


def restored_panel(
    header: dict[str, Any], tensors: dict[str, Tensor], extractor: Extractor
) -> Panel:
    detector = registry.create(header["detector"], header["settings"])
    vars(detector).update(header.get("attributes", {}))
    transform = header["transform"] and Transform(**header["transform"])
    panel = Panel(extractor, {header["detector"]: detector}, transform)
    device, declared = panel.follow_model(), detector.state_dict(keep_vars=True)
    for key, tensor in part_of(tensors, "detector.").items():
        if isinstance(declared.get(key), nn.Parameter):
            declared[key].data = tensor.to(device)
        else:
            owner, _, buffer = key.rpartition(".")
            detector.get_submodule(owner).register_buffer(buffer, tensor.to(device))
    return panel


def part_of(tensors: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}


@torch.no_grad()
def _check_restored(guard: "Guard", header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """A user's detector may keep fitted state where no file would hold it."""
    probe = probe_images(guard.input_shape, 8).to(guard.ready())
    features = guard.extract(probe)
    problem = f"{guard.detector} would lose its fit. It must store each tensor with self.keep()"
    with explained(problem, AttributeError, TypeError, ValueError, LookupError):
        scores = restored_panel(header, tensors, guard.panel.extractor)(features, probe)
        if not close(scores, guard.panel(features, probe), 1e-5):
            raise ValueError("its scores change")
