"""Opening a guard file, with the model that it needs."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

from torch import nn

from protomask.data.sets import Selection
from protomask.data.sources import Sources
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
from protomask.models.loading.checkpoints import load_classifier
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
    """Open a guard file. A model other than the one that it was fitted to is refused.

    Args:
        path: The guard file.
        model: The module or its checkpoint. It is needed unless the file holds the weights.
        arch: The architecture, if no file says it; `FILE.py:NAME` for your own.
        entry: Which weights to take of a checkpoint that has several.

    Returns:
        The guard, on the module's device, or else on the CPU.

    Examples:
        >>> protomask.load("shipped.guard").classes
        ('blue', 'green', 'red')
    """
    return open_guard(GuardSource(Path(path).expanduser(), model, arch, entry))


@dataclass(frozen=True)
class GuardSource:
    """A guard file, and what the file may not hold. `load` explains the fields."""

    path: Path
    model: nn.Module | PathName | None = None
    arch: str | None = None
    entry: str | None = None


def open_guard(
    source: GuardSource, runtime: Runtime = PLAIN, sources: Sources | Selection | None = None
) -> Guard:
    """Open a guard that runs with this `runtime`, and finds its images through these `sources`."""
    detector_set, provenance, calibration = _read_parts(source)
    if sources:
        selection = sources if isinstance(sources, Selection) else Selection(sources)
        provenance = replace(provenance, selection=selection)
    guard = Guard(detector_set, provenance, calibration, runtime)
    return guard.to(runtime.device) if runtime.device else guard


def open_earlier_guard(
    path: PathName, current: GuardSource, runtime: Runtime, sources: Sources
) -> Guard:
    """Open a guard to compare with. Unless it holds weights, it has the `current` guard's model."""
    source = replace(current, path=Path(path).expanduser())
    if read_header(source.path)["model"]:
        source = replace(source, model=None)
    return open_guard(source, runtime, sources)


def _read_parts(source: GuardSource) -> GuardParts:
    if isinstance(source.model, str | os.PathLike):
        return _with_checkpoint(source.path, source.model, source.arch, source.entry)
    own = load_builder(source.arch) if source.arch and names_code(source.arch) else None
    if source.entry or (source.arch and not own):
        warn(
            f"{option('arch')} and {option('entry')} are not used: "
            "they describe a checkpoint, and none is given."
        )
    return read_guard(source.path, source.model, own)


def _with_checkpoint(
    path: Path, checkpoint: PathName, arch: str | None, entry: str | None
) -> GuardParts:
    """Read a guard whose model is in a checkpoint.

    Where those weights fit several networks, the guard's probe tells which is its own.
    """
    header = read_header(path)
    size, prompts = header["input_shape"][1:], ClassPrompts(head=read_text_head(path))
    usual = load_classifier(checkpoint, arch, None, entry, size, prompts=prompts)
    if header["format_version"] == 1:  # That version has no probe.
        return read_guard(path, usual.model)
    for variant in list(variants_of(usual).values())[1:]:
        try:
            return read_guard(path, variant.model, spec=variant.spec)
        except OtherNetworkError:
            continue
    return read_guard(path, usual.model, spec=usual.spec)
