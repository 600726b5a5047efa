"""Read and write PyTorch and safetensors weight files, without running any code from them."""

import io
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from protomask import limits
from protomask.data.inert_pickles import Inert, read_inert
from protomask.errors import InputError, explained, option, some, unknown, warn
from protomask.files import check_file, write
from protomask.silence import quietly

_ENTRIES = ("state_dict", "model", "model_state_dict", "model_state", "net", "network", "weights")
#: The FLOP counter thop leaves these buffers in a model that it has profiled.
_COUNTERS = ("total_ops", "total_params")


def write_weight_file(path: Path, content: Mapping[str, Any]) -> None:
    buffer = io.BytesIO()  # torch.save reports a full disk as an obscure RuntimeError.
    torch.save(content, buffer)
    write(path, buffer.getbuffer())


def read_weight_file(path: Path) -> dict[str, Any]:
    """Read a PyTorch or safetensors file into a dict, with all tensors on the CPU."""
    check_file(path, "checkpoint")
    with path.open("rb") as file:
        start = file.read(9)
    with explained(f"The checkpoint {path} is cut off or damaged", Exception):
        if start[8:] == b"{" and not start.startswith(b"PK\3\4"):
            return dict(safetensors.torch.load_file(path))
        if not start.startswith((b"PK", b"\x80")):
            raise InputError(f"{path} is neither a PyTorch nor a safetensors file.")
        if start.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                _check_archive(archive, path)
        try:
            with quietly():
                content = torch.load(path, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError):
            content = read_inert(path)
    if not isinstance(content, dict):
        raise InputError(f"{path} holds a {type(content).__name__}, not a state dict.")
    return content


def weights_in(
    content: Mapping[str, Any], path: Path, entry: str | None = None
) -> dict[str, Tensor]:
    """Extract a model's state dict from a loaded checkpoint.

    The checkpoint may itself be the state dict, or may hold it under a key such as `state_dict`.

    Args:
        content: The loaded checkpoint.
        path: The checkpoint's file, for messages.
        entry: The model to extract, if there are several. For example, "teacher" selects
            `content["teacher"]`, or else the tensors whose keys start with `teacher.`.
    """
    models = _models_in(content, "")
    if not models:
        objects = [value.name for value in (content, *content.values()) if isinstance(value, Inert)]
        if objects:
            raise InputError(
                f"{path} holds a Python object ({objects[0]}), and loading it could run code. "
                "Save the weights alone: torch.save(model.state_dict(), path)."
            )
        raise InputError(f"{path} holds no model weights. Its entries are: {some(content)}.")
    chosen = entry if entry in models else _usual_entry(list(models))
    if chosen is None and len(models) > 1 and entry is None:
        raise InputError(
            f"{path} holds several models ({some(models)}). Choose one with {option('entry')}."
        )
    chosen = next(iter(models)) if chosen is None else chosen
    state = models[chosen]
    if entry not in (None, chosen):
        prefix = f"{str(entry).rstrip('.')}."
        state = {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}
        if not state:
            prefixes = {key.partition(".")[0] for key in models[chosen]}
            raise unknown(f"entry of {path}:", entry, [*models, *sorted(prefixes)])
    others = [name for name in models if name and name != chosen]
    if others and entry is None:
        warn(
            f"{path} holds several sets of weights. {chosen or 'The top level'} is used, not "
            f"{some(others)}. To load another, add {option('entry', others[0])}."
        )
    return state


def _usual_entry(names: list[str]) -> str | None:
    """Choose which of a checkpoint's state dicts to load by default, and return its key.

    `names` lists the keys under which the checkpoint stores state dicts. A customary key, such as
    `state_dict` or `model`, is preferred. The second choice is "", which stands for tensors at the
    top level of the checkpoint. Return None if `names` has neither.
    """
    begin_so = [name for key in _ENTRIES for name in names if name.partition(".")[0] == key]
    wholly_so = [name for name in begin_so if set(name.split(".")) <= set(_ENTRIES)]
    top_level = [name for name in names if name == ""]
    return next(iter(wholly_so + begin_so + top_level), None)


def _models_in(content: Mapping[Any, Any], name: str) -> dict[str, dict[str, Tensor]]:
    """Search a checkpoint recursively for state dicts, and return them keyed by their location.

    For example, a state dict at `content["ema"]["model"]` gets the key `ema.model`. `name` is the
    key prefix built up by the recursion, and is "" in the first call.

    A dict is considered a state dict if it holds a tensor with at least two dimensions. Optimiser
    states are skipped.
    """
    tensors = {
        str(key).replace("_orig_mod.", ""): value
        for key, value in content.items()
        if isinstance(value, Tensor) and not str(key).endswith(_COUNTERS)
    }
    found = {name: tensors} if any(tensor.ndim > 1 for tensor in tensors.values()) else {}
    for key, value in content.items():
        if isinstance(value, Mapping) and name.count(".") < 2 and "param_groups" not in value:
            found |= _models_in(value, f"{name}.{key}".removeprefix("."))
    return found


def _check_archive(archive: zipfile.ZipFile, path: Path) -> None:
    members = archive.infolist()
    names = [member.filename.partition("/")[2] or member.filename for member in members]
    if sum(member.file_size for member in members) > limits.ARRAY_BYTES:
        raise InputError(f"{path} unpacks past the limit of {limits.ARRAY_BYTES:,} bytes.")
    if "constants.pkl" in names:
        raise InputError(f"{path} is TorchScript, which is code. Save the model's state_dict().")
    if "data.pkl" not in names:
        raise InputError(
            f"{path} is a zip archive, but not a PyTorch checkpoint: {some(names, 3)}."
        )
    # torch.load does not verify checksums, and torch.save can be told not to write them.
    if any(member.CRC for member in members) and (member := archive.testzip()):
        raise InputError(f"The checkpoint {path} is damaged: {member} fails its checksum.")
