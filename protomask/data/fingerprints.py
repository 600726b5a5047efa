"""Hashes that tell whether two models, or two images, are the same."""

import hashlib
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

#: Published splits share a few images by accident, so only a larger fraction counts as overlap.
ACCIDENTAL_OVERLAP = 0.01


def weights_fingerprint(model: nn.Module, without: Iterable[str] = ()) -> str:
    """Return a SHA-256 hash of the model's parameters and buffers.

    The hash does not depend on the tensors' names, device or memory layout. `without` lists the
    names of submodules to leave out.
    """
    ignored = tuple(f"{module}." for module in without)
    return tensors_fingerprint(
        tensor
        for name, tensor in model.state_dict().items()
        if isinstance(tensor, Tensor)
        and not name.endswith("num_batches_tracked")
        and not name.startswith(ignored)
    )


def tensors_fingerprint(tensors: Iterable[Tensor]) -> str:
    """Return one SHA-256 hash of the dtypes, shapes and values of all tensors, in order."""
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(f"{tensor.dtype}{tuple(tensor.shape)}".encode())
        if tensor.numel():
            digest.update(tensor.cpu().contiguous().view(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def content_keys(contents: Iterable[Any], form: object) -> Tensor:
    """Return a 64-bit hash of each byte buffer in `contents`, as an int64 tensor.

    `form` is extra information to include in every hash, such as the image shape or the decoder's
    name. For example, it keeps a 2 x 8 image and a 4 x 4 image with the same bytes from getting the
    same hash.
    """
    prefix = ascii(form).encode()
    digests = [hashlib.sha256(prefix + bytes(content)).digest()[:8] for content in contents]
    return torch.frombuffer(bytearray().join(digests), dtype=torch.int64)


def bytes_tensor(content: bytes) -> Tensor:
    return torch.frombuffer(bytearray(content), dtype=torch.uint8)


def image_fingerprints(images: Tensor) -> Tensor:
    """Return a 64-bit hash of each image's pixels, as an int64 tensor on the batch's device.

    The hash serves to find images that two datasets share. It is not cryptographically secure.
    """
    values = images.flatten(1)
    if values.dtype != torch.uint8:
        values = values.float().contiguous().view(torch.int32)
    weights = _weights(values.shape[1], values.device)
    parts = values.split(max(2**17 // values.shape[1], 1) if values.is_cpu else 64)
    return torch.cat([(part * weights).sum(dim=1) for part in parts])


def shared_count(these: Tensor, those: Tensor) -> int:
    """Count the image hashes in `these` that also occur in `those`."""
    return int(np.isin(these.cpu().numpy(), those.cpu().numpy()).sum())


def scramble(numbers: np.ndarray) -> np.ndarray:
    """Map integers to pseudo-random int64 values, with the mixing function of SplitMix64."""
    mixed = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> 27)) * np.uint64(0x94D049BB133111EB)
    return (mixed ^ (mixed >> 31)).view(np.int64)


@lru_cache(maxsize=8)
def _weights(count: int, device: torch.device) -> Tensor:
    return torch.from_numpy(scramble(np.arange(count)) | 1).to(device)
