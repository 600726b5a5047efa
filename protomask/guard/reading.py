"""From a guard file of any version to a guard."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor, nn

from protomask.detectors import registry
from protomask.errors import InputError, explained, option
from protomask.files import check_file, companion
from protomask.guard.file import (
    FORMAT_VERSION,
    TENSORS,
    VALUES,
    checksum_of,
    part_of,
    restored_detectors,
)
from protomask.guard.guard import Guard
from protomask.guard.identity import agree, has_weights, own_copy, probe_answer, tolerance_of
from protomask.guard.neighbours import TrainingPreviews
from protomask.guard.thresholds import Thresholds
from protomask.models.backbones import OWN, ModelSpec, build
from protomask.models.extraction.features import Extractor
from protomask.models.extraction.layout import Layout
from protomask.models.loading.checkpoints import buildable
from protomask.models.loading.state_dicts import build_loaded, load_exactly
from protomask.models.passes import unwrapped
from protomask.own_code import Builder


class OtherNetworkError(InputError):
    """The model has the guard's weights, but does something else with them."""


def read_guard(
    path: Path,
    model: nn.Module | None = None,
    own: Builder | None = None,
    spec: ModelSpec | None = None,
) -> Guard:
    """`own` is the user's code, for a guard that holds the weights of their architecture.

    `spec` describes the `model`, where that comes from a checkpoint.
    """
    with _opened(path) as (header, file):
        tensors = {key: file.get_tensor(key).clone() for key in sorted(file.keys())}
        guard = _restore(header, tensors, model, own)
    guard.path, guard.holds_weights = path, guard.spec is not None
    guard.training_previews = guard.training_previews or TrainingPreviews.load(
        companion(path), guard.fitted_on
    )
    if spec and guard.spec is None:
        guard.spec = replace(spec, transform=guard.detector_set.transform or spec.transform)
    return guard


def read_header(path: Path) -> dict[str, Any]:
    with _opened(path) as (header, _):
        return header | {"input_shape": list(header["input_shape"])}


@contextmanager
def _opened(path: Path) -> Iterator[tuple[dict[str, Any], Any]]:
    check_file(path, "guard file")
    if zipfile.is_zipfile(path):
        raise InputError(
            f"{path} is a checkpoint or an archive, not a guard. protomask.fit, or "
            "`protomask calibrate --ckpt`, makes a guard from a checkpoint."
        )
    try:
        with (  # a damaged header can hold any value in any place
            explained("It is cut off, damaged or no guard file", Exception),
            safetensors.safe_open(path, "pt") as file,
        ):
            metadata = file.metadata() or {}
            if "protomask" not in metadata:
                raise InputError("It is damaged, or holds tensors but no guard.")
            header = json.loads(metadata["protomask"])
            version = header["format_version"]
            if version > FORMAT_VERSION:
                raise InputError(
                    f"Its format is version {version}; upgrade protomask, unless it is damaged."
                )
            yield header, file
    except InputError as error:
        error.args = (f"Cannot use the guard file {path}. {error}",)
        raise


def _restore(
    header: dict[str, Any], tensors: dict[str, Tensor], model: nn.Module | None, own: Builder | None
) -> Guard:
    if header["checksum"] != checksum_of(header, tensors):
        raise InputError("It is damaged: its content does not match its checksum.")
    if (name := header["detector"]) not in registry.DETECTORS:
        raise InputError(f"Its detector '{name}' is not registered. Import it, or use --plugin.")
    part = partial(part_of, tensors)
    spec = header["model"] and ModelSpec.from_dict(header["model"])
    given = model is not None
    model = own_copy(unwrapped(model)) if model is not None else _rebuilt(spec, part("model."), own)
    layout, names = Layout.from_dict(header["layout"]), dict(model.named_modules())
    if not set(layout.head.modules) <= names.keys():
        raise InputError(
            f"It was fitted to other weights, whose head is '{layout.head.modules[0]}'. "
            "This model has no such layer."
        )

    detector_set = restored_detectors(header, tensors, Extractor(model, layout))
    guard = Guard(
        detector_set, tensors["fitted_on"], header["input_shape"], header["classes"], spec
    )
    vars(guard).update({name: tensors[name] for name in TENSORS if name in tensors})
    vars(guard).update({name: header[name] for name in VALUES if name in header})
    guard.examples = part("examples.")
    if part("pictures."):  # which version 3 has in the guard itself
        guard.training_previews = TrainingPreviews.from_tensors(part("pictures."))
    stored, answer = (
        list(part("probe.").values()),
        probe_answer(detector_set.extractor, guard.input_shape),
    )
    is_alike = bool(stored) and agree(answer, stored, 1e-5)
    if given and not has_weights(model, header["weights_fingerprint"], is_alike):
        raise InputError("It was fitted to other weights than this model has.")
    tolerance = tolerance_of([*part("model.").values(), *model.parameters()])
    if stored and not agree(answer, stored, tolerance):
        raise OtherNetworkError(
            "This model has its weights, but answers a probe otherwise than the one that it was "
            f"fitted to, so it is another network. Give that one: {option('arch', 'FILE.py:NAME')}."
        )
    if header["tpr"] is not None:
        guard.calibration = Thresholds(
            tensors["calibration"],
            tensors.get("calibration_labels"),
            len(guard.names),
            header["tpr"],
            header["confidence"],
            header.get("per_class", False),
            header.get("rare_together", False),
        ).to(detector_set.follow_model())
    return guard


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
