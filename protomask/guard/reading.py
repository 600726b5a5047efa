"""Reading a guard file of any format version."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor, nn

from protomask.data.fingerprints import tensors_fingerprint
from protomask.detectors import registry
from protomask.detectors.detector_set import DetectorSet
from protomask.errors import InputError, explained, option
from protomask.files import check_file, companion
from protomask.guard.calibration import Calibration, ScoredSet
from protomask.guard.file_format import (
    FORMAT_VERSION,
    GuardParts,
    checksum_of,
    part_of,
    restored_detectors,
)
from protomask.guard.identity import agree, has_weights, own_copy, probe_answer, tolerance_of
from protomask.guard.neighbours import TrainingPreviews
from protomask.guard.provenance import InputForm, Provenance
from protomask.guard.thresholds import Thresholds
from protomask.models.backbones import OWN, ModelSpec, build
from protomask.models.extraction.features import Extractor
from protomask.models.extraction.layout import Layout
from protomask.models.loading.checkpoints import buildable
from protomask.models.loading.state_dicts import build_loaded, load_exactly
from protomask.models.passes import unwrapped
from protomask.own_code import Builder


class OtherNetworkError(InputError):
    """Raised if a guard is loaded with the right weights in the wrong architecture.

    The sign of this is that the model's outputs differ from those recorded in the guard file.
    """


def read_guard(
    path: Path,
    model: nn.Module | None = None,
    own: Builder | None = None,
    spec: ModelSpec | None = None,
) -> GuardParts:
    """Read a guard file, and return its model, OOD detector, metadata and thresholds.

    An error is raised if the model is not the one that the guard was fitted to.

    Args:
        path: The guard file.
        model: The classifier. It is required unless the file includes the weights.
        own: A function that builds the user's own architecture, if the file's weights need one.
        spec: The description of `model`, if it was loaded from a checkpoint.
    """
    with _opened(path) as (header, file):
        tensors = {key: file.get_tensor(key).clone() for key in sorted(file.keys())}
        detector_set = _detector_set(header, tensors, model, own)
        provenance = _provenance(header, tensors, detector_set, path)
        calibration = _calibration(header, tensors, detector_set)

    if provenance.previews is None:
        previews = _previews(companion(path), provenance, header["format_version"])
        provenance = replace(provenance, previews=previews)
    if spec and provenance.spec is None:
        spec = replace(spec, transform=detector_set.transform or spec.transform)
        provenance = replace(provenance, spec=spec)
    return GuardParts(detector_set, provenance, calibration)


def _previews(path: Path, provenance: Provenance, version: int) -> TrainingPreviews | None:
    """Read the file of training thumbnails that accompanies a guard file of format `version`.

    Return None if the file is missing or belongs to another guard.
    """
    if version >= 5:
        return TrainingPreviews.load(path, provenance.owner_mark)
    # In version 4, the stored hash covers only the images. A guard with another backbone may have
    # been learnt from the same images, so the features are compared too.
    previews = TrainingPreviews.load(path, tensors_fingerprint([provenance.fitted_on]))
    if previews and provenance.profile is not None and previews.has_mean(provenance.profile[0]):
        return previews
    return None


def read_header(path: Path) -> dict[str, Any]:
    with _opened(path) as (header, _):
        return header | {"input_shape": list(header["input_shape"])}


def read_text_head(path: Path) -> Tensor | None:
    """Read the classification layer's weights from the file of a zero-shot guard, such as CLIP's.

    These weights are computed from the text prompts of the classes. The pretrained model does not
    include them, so the guard file does. Return None if the guard is not zero-shot.
    """
    with _opened(path) as (_, file):
        return file.get_tensor("text_head").clone() if "text_head" in set(file.keys()) else None


@contextmanager
def _opened(path: Path) -> Iterator[tuple[dict[str, Any], Any]]:
    check_file(path, "guard file")
    if zipfile.is_zipfile(path):
        raise InputError(
            f"{path} is a checkpoint or an archive, not a guard. protomask.fit, or "
            "`protomask calibrate --ckpt`, makes a guard from a checkpoint."
        )
    try:
        # Any exception is caught, because a damaged header can hold any value in any field.
        with (
            explained("It is cut off, damaged or not a guard file", Exception),
            safetensors.safe_open(path, "pt") as file,
        ):
            metadata = file.metadata() or {}
            if "protomask" not in metadata:
                raise InputError("It is damaged, or holds tensors but no guard.")
            header = json.loads(metadata["protomask"])
            version = header["format_version"]
            if version > FORMAT_VERSION:
                raise InputError(
                    f"Its format is version {version}, which is too new; upgrade protomask. "
                    "If that does not help, the file is damaged."
                )
            yield header, file
    except InputError as error:
        error.args = (f"Cannot use the guard file {path}. {error}",)
        raise


def _detector_set(
    header: dict[str, Any], tensors: dict[str, Tensor], given: nn.Module | None, own: Builder | None
) -> DetectorSet:
    """Restore the fitted OOD detector from a guard file, and return it together with its model.

    `header` and `tensors` are the file's contents. The model is a copy of `given`. If `given` is
    None, the model is rebuilt from the weights in the file. For a user-defined architecture, that
    takes the function `own`, which builds the network.
    """
    if header["checksum"] != checksum_of(header, tensors):
        raise InputError("It is damaged: its content does not match its checksum.")
    name = header["detector"]
    if name not in registry.DETECTORS:
        raise InputError(f"Its detector '{name}' is not registered. Import it, or use --plugin.")

    if given is None:
        model = _rebuilt(_stored_spec(header), part_of(tensors, "model."), own)
    else:
        model = own_copy(unwrapped(given))
    layout = Layout.from_dict(header["layout"])
    if not set(layout.head.modules) <= dict(model.named_modules()).keys():
        raise InputError(
            f"It was fitted to other weights, whose head is '{layout.head.modules[0]}'. "
            "This model has no such layer."
        )

    detector_set = restored_detectors(header, tensors, Extractor(model, layout))
    _check_model(detector_set.extractor, header, tensors, was_given=given is not None)
    return detector_set


def _check_model(
    extractor: Extractor, header: dict[str, Any], tensors: dict[str, Tensor], was_given: bool
) -> None:
    """Raise an error if the model is not the one that the saved guard was fitted to.

    The model's outputs on fixed test images are compared with those in the guard file. If the user
    supplied the model (`was_given`), the hash of its weights is compared too.
    """
    stored_answer = list(part_of(tensors, "probe.").values())
    answer = probe_answer(extractor, tuple(map(int, header["input_shape"])))
    answers_alike = bool(stored_answer) and agree(answer, stored_answer, 1e-5)
    if was_given and not has_weights(extractor.model, header["weights_fingerprint"], answers_alike):
        raise InputError("It was fitted to other weights than this model has.")

    weights = [*part_of(tensors, "model.").values(), *extractor.model.parameters()]
    if stored_answer and not agree(answer, stored_answer, tolerance_of(weights)):
        raise OtherNetworkError(
            "This model has the weights that the guard was fitted to, but gives different outputs "
            "on test images, so it is another network. Give the original architecture with "
            f"{option('arch', 'FILE.py:NAME')}."
        )


def _provenance(
    header: dict[str, Any], tensors: dict[str, Tensor], detector_set: DetectorSet, path: Path
) -> Provenance:
    """Read the metadata about the training images, classes and model from a guard file.

    Entries that are missing in older format versions get their default values.
    """
    form = InputForm(
        shape=tuple(map(int, header["input_shape"])),
        is_signed=header.get("takes_signed", False),
        has_any_size=header.get("takes_any_size", False),
    )
    # Only format version 3 stores the training thumbnails in the guard file itself.
    pictures = part_of(tensors, "pictures.")
    spec = _stored_spec(header)
    return Provenance(
        input_form=form,
        class_count=len(detector_set.extractor.head.weight),
        classes=None if header["classes"] is None else tuple(map(str, header["classes"])),
        fitted_on=tensors["fitted_on"],
        profile=tensors.get("profile"),
        has_classes=header.get("has_classes", True),
        spec=spec,
        examples=part_of(tensors, "examples."),
        previews=TrainingPreviews.from_tensors(pictures) if pictures else None,
        path=path,
        holds_weights=spec is not None,
    )


def _calibration(
    header: dict[str, Any], tensors: dict[str, Tensor], detector_set: DetectorSet
) -> Calibration | None:
    if "calibration" not in tensors:
        return None
    thresholds = Thresholds(
        tensors["calibration"],
        tensors.get("calibration_labels"),
        len(detector_set.extractor.head.weight),
        header["tpr"],
        header["confidence"],
        header.get("per_class", False),
        header.get("rare_together", False),
        by_hand=header["threshold"] if header.get("is_set_by_hand") else None,
    )
    ood_sets = {
        name: ScoredSet(tensors[f"ood_scores.{number}"], tensors[f"ood_labels.{number}"])
        for number, name in enumerate(header.get("ood_sets", ()))
    }
    return Calibration(
        thresholds.to(detector_set.follow_model()),
        # Older files say `objects` instead of `groups`.
        unit="images" if header.get("unit", "images") == "images" else "groups",
        calibrated_on=tensors.get("calibrated_on", tensors["fitted_on"][:0]),
        catches=header.get("catches", {}),
        cross_fitted=header.get("cross_fitted", False),
        left_out=header.get("left_out", 0),
        backbone_path=tuple(header.get("backbone_path", ())),
        ood_sets=ood_sets,
    )


def _stored_spec(header: dict[str, Any]) -> ModelSpec | None:
    return ModelSpec.from_dict(header["model"]) if header["model"] else None


def _rebuilt(spec: ModelSpec | None, state: dict[str, Tensor], own: Builder | None) -> nn.Module:
    if not spec:
        raise InputError(
            "It holds only a fingerprint of the weights. "
            f"Give the model too, with {option('ckpt')}."
        )
    if own:
        model = build(OWN, spec.outputs, None, spec.config, own)
        return load_exactly(model, state, "It", f"that {option('arch')}")
    return build_loaded(buildable(spec, "It"), state, "It")
