"""The weights that torchvision and timm publish by name, and their preprocessing."""

from collections.abc import Mapping
from typing import Any

import torchvision

from protomask.data.preprocessing.transform import CIFAR, IMAGENET, WIDE_RESNET, Transform
from protomask.errors import InputError, explained, option, unknown


def timm_transform(config: Mapping[str, Any]) -> Transform:
    """From a `pretrained_cfg`, as timm's `create_transform` reads it."""
    channels, *size = config.get("input_size", (3, 224, 224))
    box = [max(side, int(side / (config.get("crop_pct") or 0.875))) for side in size]
    mean, std = config.get("mean", IMAGENET.mean), config.get("std", IMAGENET.std)
    if channels == 1:
        mean, std = [sum(mean) / len(mean)], [sum(std) / len(std)]
    geometry = config.get("interpolation", "bicubic"), config.get("crop_mode") or "center"
    return Transform((size[0], size[1]), mean, std, (box[0], box[1]), *geometry)


def published_config(arch: str, weights: str | None) -> dict[str, Any]:
    """What the constructor needs for those weights, as for a ViT at another size."""
    library, _, name = arch.rpartition(":")
    if weights and library == "torchvision" and name.startswith("vit_"):
        return {"image_size": default_transform(arch, weights).size}
    if weights and library == "timm":
        return {"input_size": list(default_transform(arch, weights).shape)}
    return {}


def default_transform(arch: str, weights: str | None = None) -> Transform:
    """The preprocessing of the named published weights, or the architecture's usual one."""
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
            f"No published weights go by name for '{arch}'. Give a file with {option('ckpt')}."
        )
    return WIDE_RESNET if arch == "wideresnet" else CIFAR


def published_weights(arch: str, weights: str) -> dict[str, Any]:
    """A state dict from torchvision's or timm's hub, through their own caches."""
    library, _, name = arch.rpartition(":")
    default_transform(arch, weights)  # refuses a wrong name before anything is fetched
    problem = f"Cannot fetch the weights {weights} of {arch}. Give their file with {option('ckpt')}"
    with explained(problem, Exception):  # each hub has its own family of network errors
        if library == "torchvision":
            return _torchvision_weights(name, weights).get_state_dict(
                weights_only=True, check_hash=True
            )
        import timm

        return timm.create_model(_timm_name(name, weights), pretrained=True).state_dict()


def weights_at_size(name: str, size: int) -> str | None:
    """torchvision's published weights of that architecture for images of that size."""
    published = torchvision.models.get_model_weights(name)
    return next((each.name for each in published if each.transforms().crop_size[0] == size), None)


def _torchvision_weights(name: str, weights: str | None) -> Any:
    """By fixed name only: what DEFAULT means changes between torchvision's releases."""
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
