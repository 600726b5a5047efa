"""Writing a guard to a safetensors file with a JSON header."""

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from protomask.data.fingerprints import weights_fingerprint
from protomask.detectors import registry
from protomask.detectors.detector_set import DetectorSet
from protomask.errors import InputError, explained
from protomask.files import companion, output_file, write
from protomask.guard.calibration import Calibration
from protomask.guard.file_format import FORMAT_VERSION, GuardParts, checksum_of, restored_detectors
from protomask.guard.identity import probe_answer
from protomask.guard.provenance import Provenance
from protomask.models.backbones import ZERO_SHOT
from protomask.models.hardware import device_of
from protomask.models.passes import close, probe_images


def write_guard(parts: GuardParts, path: Path, with_weights: bool) -> None:
    """Save a guard's detector, thresholds and metadata to `path`, optionally with the weights.

    Any thumbnails of training images are saved in a second file beside it.
    """
    detector_set, provenance, _ = parts
    if with_weights and provenance.spec is None:
        raise InputError(
            "The weights cannot be included, because a module of your own cannot be rebuilt from "
            "a guard file. Save the guard without them, or fit it on a checkpoint, with "
            "arch='FILE.py:NAME'."
        )
    answer = probe_answer(detector_set.extractor, provenance.input_form.shape)
    tensors = _tensors(parts, answer, with_weights)
    header = _header(parts, with_weights)
    header["checksum"] = checksum_of(header, tensors)
    if registry.is_plugin(detector_set.sole_detector) and answer:
        _check_restored(detector_set, provenance, header, tensors)

    if provenance.previews:
        private_path = output_file(companion(path), "file of training images")
        provenance.previews.save(private_path, provenance.owner_mark)
    write(path, safetensors.torch.save(tensors, {"protomask": json.dumps(header)}))


def _tensors(parts: GuardParts, probe: list[Tensor], with_weights: bool) -> dict[str, Tensor]:
    detector_set, provenance, calibration = parts
    tensors = {"fitted_on": provenance.fitted_on, "calibrated_on": provenance.fitted_on[:0]}
    if provenance.profile is not None:
        tensors["profile"] = provenance.profile
    if calibration:
        tensors["calibrated_on"] = calibration.calibrated_on
        tensors["calibration"] = calibration.thresholds.scores
        tensors["calibration_labels"] = calibration.thresholds.labels
        for number, ood_set in enumerate(calibration.ood_sets.values()):
            tensors[f"ood_scores.{number}"], tensors[f"ood_labels.{number}"] = ood_set

    by_prefix: dict[str, Any] = {
        "detector": detector_set.sole_detector.state_dict(),
        "examples": provenance.examples,
        "probe": dict(enumerate(probe)),
    }
    if with_weights:
        by_prefix["model"] = detector_set.extractor.model.state_dict()
    if provenance.spec and provenance.spec.arch == ZERO_SHOT:
        # The pretrained model does not include this head. Recomputing it on another machine might
        # round differently, so it is stored.
        tensors["text_head"] = detector_set.extractor.head.weight
    for prefix, named in by_prefix.items():
        tensors |= {f"{prefix}.{name}": tensor for name, tensor in named.items()}
    return {name: tensor.cpu().contiguous().clone() for name, tensor in tensors.items()}


def _header(parts: GuardParts, with_weights: bool) -> dict[str, Any]:
    detector_set, provenance, calibration = parts
    detector, form = detector_set.sole_detector, provenance.input_form
    model = None
    if with_weights and provenance.spec:
        model = asdict(replace(provenance.spec, classes=provenance.classes))
    return {
        "format_version": FORMAT_VERSION,
        "detector": registry.name_of(detector),
        "settings": registry.settings_of(detector),
        "attributes": registry.plain_attributes(detector),
        "classes": provenance.classes,
        "has_classes": provenance.has_classes,
        "input_shape": form.shape,
        "takes_signed": form.is_signed,
        "takes_any_size": form.has_any_size,
        **_calibration_entries(calibration),
        "transform": asdict(detector_set.transform) if detector_set.transform else None,
        "layout": asdict(detector_set.extractor.layout),
        "model": model,
        "weights_fingerprint": weights_fingerprint(detector_set.extractor.model),
    }


def _calibration_entries(calibration: Calibration | None) -> dict[str, Any]:
    if calibration is None:
        return {"tpr": None, "confidence": None, "threshold": None}
    thresholds = calibration.thresholds
    return {
        "tpr": thresholds.tpr,
        "confidence": thresholds.confidence,
        "threshold": thresholds.common,
        "is_set_by_hand": thresholds.by_hand is not None,
        "ood_sets": list(calibration.ood_sets),
        "per_class": bool(thresholds.per_class),
        "rare_together": thresholds.rare_together,
        "unit": calibration.unit,
        "cross_fitted": calibration.cross_fitted,
        "left_out": calibration.left_out,
        "catches": calibration.catches,
        "backbone_path": dict.fromkeys(calibration.backbone_path, ""),
    }


@torch.no_grad()
def _check_restored(
    detector_set: DetectorSet,
    provenance: Provenance,
    header: dict[str, Any],
    tensors: dict[str, Tensor],
) -> None:
    """Raise an error if a custom detector would give different scores after saving and loading.

    That happens if the detector keeps fitted state that is not saved in `header` or `tensors`.
    """
    extractor = detector_set.extractor
    probe = probe_images(provenance.input_form.shape, 8).to(device_of(extractor.model))
    features = detector_set.extract(probe)
    problem = (
        f"The detector {header['detector']} would lose its fitted state when saved. "
        "It must store each tensor with self.keep()"
    )
    with explained(problem, AttributeError, TypeError, ValueError, LookupError):
        scores = restored_detectors(header, tensors, extractor)(features, probe)
        if not close(scores, detector_set(features, probe), 1e-5):
            raise ValueError("its scores change")
