"""The weights that torchvision and timm publish by name, and their preprocessing."""

from collections.abc import Mapping
from typing import Any

import torchvision

from protomask.data.preprocessing.transform import CIFAR, IMAGENET, WIDE_RESNET, Transform
from protomask.errors import InputError, explained, option, unknown


def timm_transform(config: Mapping[str, Any]) -> Transform:
    """Build a `Transform` from timm's `pretrained_cfg`, as timm's `create_transform` would."""
    channels, *size = config.get("input_size", (3, 224, 224))
    box = [max(side, int(side / (config.get("crop_pct") or 0.875))) for side in size]
    mean, std = config.get("mean", IMAGENET.mean), config.get("std", IMAGENET.std)
    if channels == 1:
        mean, std = [sum(mean) / len(mean)], [sum(std) / len(std)]
    geometry = config.get("interpolation", "bicubic"), config.get("crop_mode") or "center"
    return Transform((size[0], size[1]), mean, std, (box[0], box[1]), *geometry)


def published_config(arch: str, weights: str | None) -> dict[str, Any]:
    """Return the extra arguments with which to construct `arch` for the pretrained `weights`.

    For example, a torchvision ViT must be constructed with the `image_size` that it was trained on.
    """
    library, _, name = arch.rpartition(":")
    if weights and library == "torchvision" and name.startswith("vit_"):
        return {"image_size": default_transform(arch, weights).size}
    if weights and library == "timm":
        return {"input_size": list(default_transform(arch, weights).shape)}
    return {}


def default_transform(arch: str, weights: str | None = None) -> Transform:
    """Return the image preprocessing that the pretrained `weights` expect.

    If `weights` is None, return the default preprocessing of the architecture `arch`.
    """
    library, _, name = arch.rpartition(":")
    if library == "torchvision":
        preset = _torchvision_weights(name, weights).transforms()
        side, interpolation = preset.resize_size[0], preset.interpolation.value
        return Transform(preset.crop_size[0], preset.mean, preset.std, side, interpolation)
    if library == "timm":
        import timm

        config = timm.get_pretrained_cfg(_timm_name(name, weights))
        return IMAGENET if config is None else timm_transform(config.to_dict())
    if weights:
        raise InputError(
            f"No published weights can be downloaded for '{arch}'. "
            f"Give a checkpoint file with {option('ckpt')}."
        )
    return WIDE_RESNET if arch == "wideresnet" else CIFAR


def published_weights(arch: str, weights: str) -> dict[str, Any]:
    """Return the state dict of pretrained torchvision or timm `weights`, downloaded if needed."""
    library, _, name = arch.rpartition(":")
    default_transform(arch, weights)  # This rejects a wrong name before any download.
    problem = f"Cannot fetch the weights {weights} of {arch}. Give their file with {option('ckpt')}"
    with explained(problem, Exception):  # Each library raises its own kinds of network error.
        if library == "torchvision":
            return _torchvision_weights(name, weights).get_state_dict(
                weights_only=True, check_hash=True
            )
        import timm

        return timm.create_model(_timm_name(name, weights), pretrained=True).state_dict()


def weights_at_size(name: str, size: int) -> str | None:
    """Find pretrained weights for the torchvision model `name` that take images of `size` pixels.

    Return the name of the weights, such as `IMAGENET1K_V1`, or None if there are none.
    """
    published = torchvision.models.get_model_weights(name)
    return next((each.name for each in published if each.transforms().crop_size[0] == size), None)


def _torchvision_weights(name: str, weights: str | None) -> Any:
    """Look up torchvision's pretrained `weights` for the model `name`, by default IMAGENET1K_V1.

    The alias DEFAULT is not accepted, because its meaning changes between torchvision's releases.
    """
    named = {item.name.lower(): item for item in torchvision.models.get_model_weights(name)}
    if weights is None:
        return named.get("imagenet1k_v1", next(iter(named.values())))
    if weights.lower() not in named:
        raise unknown(f"{name} weights", weights, named)
    return named[weights.lower()]


def _timm_name(name: str, weights: str | None) -> str:
    import timm

    if weights is None:
        return name
    name = name.partition(".")[0]
    tags = [full.partition(".")[2] for full in timm.list_pretrained(f"{name}.*")]
    if weights.lower() not in tags:
        raise unknown(f"{name} weights", weights, tags)
    return f"{name}.{weights.lower()}"
