"""Opening a guard file, with the model that it needs."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

from torch import nn

from protomask.data.sets import Selection
from protomask.engine.runtime import PLAIN, Runtime
from protomask.errors import option, warn
from protomask.files import PathName
from protomask.guard.guard import Guard
from protomask.guard.reading import (
    GuardParts,
    OtherNetworkError,
    read_guard,
    read_header,
    read_text_head,
)
from protomask.models.loading.checkpoints import Classifier, load_classifier, network_in
from protomask.models.loading.variants import variants_of
from protomask.models.loading.zero_shot import ClassPrompts
from protomask.own_code import load_builder, names_code


def load(
    path: PathName,
    model: nn.Module | PathName | None = None,
    *,
    arch: str | None = None,
    entry: str | None = None,
) -> Guard:
    """Load a saved guard, which is a classifier with an OOD detector and a threshold.

    If you pass `model`, it must be the model that the guard was fitted to, or an error is raised.

    Args:
        path: The guard file.
        model: The module or its checkpoint. It is needed unless the file holds the weights.
        arch: The model's architecture, if no file records it. Write `FILE.py:NAME` for your own.
        entry: If the checkpoint holds several sets of weights, the name of the one to use, such as
            `state_dict_ema`.

    Returns:
        The guard. If `model` is a module, the guard is on its device. Otherwise, it is on the CPU.

    Examples:
        >>> protomask.load("shipped.guard").classes
        ('blue', 'green', 'red')
    """
    return open_guard(GuardSource(Path(path).expanduser(), model, arch, entry))


@dataclass(frozen=True)
class GuardSource:
    """The path of a guard file, and where to get its model if the file does not hold the weights.

    `protomask.load` describes the fields.
    """

    path: Path
    model: nn.Module | PathName | None = None
    arch: str | None = None
    entry: str | None = None


def open_guard(
    source: GuardSource, runtime: Runtime = PLAIN, selection: Selection | None = None
) -> Guard:
    """Load a guard from its file, and apply the options in `runtime`, such as the device.

    `selection` holds the options for opening datasets. The guard uses them when it is later given a
    dataset, for example to calibrate on.
    """
    detector_set, provenance, calibration = _read_parts(source)
    if selection:
        provenance = replace(provenance, selection=selection)
    guard = Guard(detector_set, provenance, calibration, runtime)
    return guard.to(runtime.device) if runtime.device else guard


def open_earlier_guard(
    path: PathName, current: GuardSource, runtime: Runtime, selection: Selection
) -> Guard:
    """Load the earlier guard at `path`, so that it can be compared with the `current` guard.

    If the file at `path` does not include the model's weights, the earlier guard is loaded with the
    model that `current` names.
    """
    source = replace(current, path=Path(path).expanduser())
    if read_header(source.path)["model"]:
        source = replace(source, model=None)
    return open_guard(source, runtime, selection)


def _read_parts(source: GuardSource) -> GuardParts:
    if isinstance(source.model, str | os.PathLike):
        return _with_checkpoint(source.path, source.model, source.arch, source.entry)
    own = load_builder(source.arch) if source.arch and names_code(source.arch) else None
    if source.entry or (source.arch and not own):
        warn(
            f"{option('arch')} and {option('entry')} are not used: "
            "they describe a checkpoint, and none is given."
        )
    model = network_in(source.model)
    if isinstance(model, Classifier):
        return read_guard(source.path, model.model, own, model.spec)
    return read_guard(source.path, model, own)


def _with_checkpoint(
    path: Path, checkpoint: PathName, arch: str | None, entry: str | None
) -> GuardParts:
    """Read the guard file at `path`, and take its model's weights from the file `checkpoint`.

    The weights may fit several variants of an architecture, such as ResNet-18 with and without
    max-pooling. The guard file stores the original network's outputs on a few test images, and the
    variant that reproduces those outputs is chosen.
    """
    header = read_header(path)
    size, prompts = header["input_shape"][1:], ClassPrompts(head=read_text_head(path))
    usual = load_classifier(checkpoint, arch, None, entry, size, prompts=prompts)
    # Version 1 stores no outputs by which to tell the variants apart.
    if header["format_version"] == 1:
        return read_guard(path, usual.model)
    for variant in list(variants_of(usual).values())[1:]:
        try:
            return read_guard(path, variant.model, spec=variant.spec)
        except OtherNetworkError:
            continue
    return read_guard(path, usual.model, spec=usual.spec)
