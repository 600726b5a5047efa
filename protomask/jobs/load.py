"""Opening a guard file, with the model that it needs."""

import os
from pathlib import Path

from torch import nn

from protomask.errors import option, warn
from protomask.files import PathName
from protomask.guard.guard import Guard
from protomask.guard.reading import OtherNetworkError, read_guard, read_header
from protomask.models.loading.checkpoints import load_classifier
from protomask.models.loading.variants import variants_of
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
    path = Path(path).expanduser()
    if isinstance(model, str | os.PathLike):
        return _with_checkpoint(path, model, arch, entry)
    own = load_builder(arch) if arch and names_code(arch) else None
    if entry or (arch and not own):
        warn(
            f"{option('arch')} and {option('entry')} are not used: "
            "they describe a checkpoint, and none is given."
        )
    return read_guard(path, model, own)


def _with_checkpoint(
    path: Path, checkpoint: PathName, arch: str | None, entry: str | None
) -> Guard:
    """Where the weights fit several networks, the guard's probe tells which is its own."""
    header = read_header(path)
    usual = load_classifier(checkpoint, arch, None, entry, header["input_shape"][1:])
    if header["format_version"] == 1:  # it has no probe
        return read_guard(path, usual.model)
    for variant in list(variants_of(usual).values())[1:]:
        try:
            return read_guard(path, variant.model, spec=variant.spec)
        except OtherNetworkError:
            continue
    return read_guard(path, usual.model, spec=usual.spec)
