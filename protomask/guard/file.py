"""The guard file: safetensors, with a JSON header. docs/formats.md describes it."""

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING

import safetensors.torch
import torch

from protomask.data.fingerprints import tensors_fingerprint
from protomask.errors import InputError
from protomask.files import write

if TYPE_CHECKING:
    from protomask.guard.guard import Guard

FORMAT_VERSION = 3


def write_guard(guard: "Guard", path: Path, weights: bool) -> None:
    guard.ready()
    limits, spec = guard.calibration, None
    tensors = {"fitted_on": guard.fitted_on, "calibration": torch.empty(0, dtype=torch.float64)}
    tensors |= {
        f"detector.{key}": value for key, value in guard.fitted_detector.state_dict().items()
    }
    tensors |= {f"probe.{number}": part for number, part in enumerate(guard.identity.answer)}
    if limits:
        tensors |= {"calibration": limits.scores, "calibration_labels": limits.labels}
    if guard.profile is not None:
        tensors["profile"] = guard.profile
    if guard.pictures:
        tensors |= {f"pictures.{key}": value for key, value in guard.pictures.to_tensors().items()}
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
        "tpr": limits and limits.tpr,
        "confidence": limits and limits.confidence,
        "threshold": limits and limits.common,
        "per_class": bool(limits and limits.per_class),
        "rare_together": bool(limits and limits.rare_together),
        "unit": guard.unit,
        "backbone_path": guard.backbone_path,
        "catches": guard.catches,
        "classes": guard.classes,
        "has_classes": guard.has_classes,
        "transform": guard.transform and asdict(guard.transform),
        "input_shape": guard.input_shape,
        "layout": asdict(guard.panel.extractor.layout),
        "model": spec and asdict(spec),
        "weights_fingerprint": guard.identity.fingerprint,
        "checksum": tensors_fingerprint(tensors[key] for key in sorted(tensors)),
    }
    write(path, safetensors.torch.save(tensors, {"protomask": json.dumps(header)}))
