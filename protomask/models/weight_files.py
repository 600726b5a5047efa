"""Files of tensors, as PyTorch or safetensors writes them. No code in one is ever run."""

import argparse
import io
import pickle
import re
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from protomask import limits
from protomask.errors import InputError, reason, some
from protomask.files import check_file, write

_ENTRIES = ("state_dict", "model", "model_state_dict", "model_state", "net", "network", "weights")


def write_weight_file(path: Path, content: Mapping[str, Any]) -> None:
    buffer = io.BytesIO()  # torch.save reports a full disk as an obscure RuntimeError
    torch.save(content, buffer)
    write(path, buffer.getbuffer())


def read_weight_file(path: Path) -> dict[str, Any]:
    """The file's content on the CPU, whichever device it was saved from."""
    check_file(path, "checkpoint")
    with path.open("rb") as file:
        start = file.read(9)
    try:
        if start[8:] == b"{" and not start.startswith(b"PK\3\4"):
            return dict(safetensors.torch.load_file(path))
        if not start.startswith((b"PK", b"\x80")):
            raise InputError(f"{path} is neither a PyTorch nor a safetensors file.")
        if start.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                unpacked = sum(member.file_size for member in archive.infolist())
            if unpacked > limits.ARRAY_BYTES:
                raise InputError(f"{path} unpacks past the limit of {limits.ARRAY_BYTES:,} bytes.")
        # Training scripts often store their parsed arguments, a plain bag of values.
        with warnings.catch_warnings(), torch.serialization.safe_globals([argparse.Namespace]):
            warnings.simplefilter("ignore")
            content = torch.load(path, map_location="cpu", weights_only=True)
    except InputError:
        raise
    except Exception as error:  # the unpickler passes on whatever a damaged file provokes
        if isinstance(error, pickle.UnpicklingError) and (
            named := re.search(r"GLOBAL (\S+)", str(error))
        ):
            raise InputError(
                f"{path} holds a Python object ({named[1]}), and loading it could run code. "
                "Save the weights alone: torch.save(model.state_dict(), path)."
            ) from None
        detail = "" if isinstance(error, pickle.UnpicklingError) else f" ({reason(error)})"
        raise InputError(f"The checkpoint {path} is cut off or damaged{detail}.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} holds a {type(content).__name__}, not a state dict.")
    return content


def state_dict_in(content: Mapping[str, Any], path: Path) -> dict[str, Tensor]:
    """The weights, whether they are the whole file or one of its entries."""
    for entry in _ENTRIES:
        if isinstance(content.get(entry), Mapping):
            return state_dict_in(content[entry], path)
    state = {
        str(key).replace("_orig_mod.", ""): value
        for key, value in content.items()
        if isinstance(value, Tensor)
    }
    if not any(tensor.ndim > 1 for tensor in state.values()):
        raise InputError(f"{path} holds no model weights. Its entries are: {some(content)}.")
    return state
