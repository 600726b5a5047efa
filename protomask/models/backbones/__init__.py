"""Architectures by name: the paper's two for CIFAR, and any of torchvision's or timm's."""

import importlib.util
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cache
from typing import Any

import torch
import torchvision
from torch import nn

from protomask import limits
from protomask.data.transform import CIFAR, IMAGENET, Transform
from protomask.errors import InputError, reason, unknown
from protomask.models.backbones.densenet import DenseNet
from protomask.models.backbones.resnet import cifar_resnet18

_OURS = ("densenet", "resnet18")
# Their constructors add a second head and a slow initialisation unless told otherwise.
_INCEPTION = {"aux_logits": False, "init_weights": False, "transform_input": True}


@dataclass(frozen=True)
class Description:
    """All that is needed, besides the weights, to rebuild a classifier and feed it."""

    arch: str
    num_classes: int
    transform: Transform
    depth: int | None = None
    classes: tuple[str, ...] | None = None
    dataset: str | None = None

    def __post_init__(self) -> None:
        if not 2 <= self.num_classes <= limits.CLASSES:
            raise InputError(
                f"A classifier has 2 to {limits.CLASSES:,} classes, not {self.num_classes}."
            )
        if self.classes is not None and len(self.classes) != self.num_classes:
            raise InputError(
                f"The model has {self.num_classes} classes, but {len(self.classes)} are named."
            )

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Description":
        return cls(
            arch=full_name(str(stored["arch"])),
            num_classes=int(stored["num_classes"]),
            transform=Transform(**stored["transform"]),
            depth=stored["depth"] and int(stored["depth"]),
            classes=stored["classes"] and tuple(map(str, stored["classes"])),
            dataset=stored["dataset"] and str(stored["dataset"]),
        )

    def __str__(self) -> str:
        name = {"densenet": f"DenseNet-BC-{self.depth}", "resnet18": "ResNet-18 (CIFAR stem)"}
        data = f" ({self.dataset})" if self.dataset else ""
        return f"{name.get(self.arch, self.arch)}, {self.num_classes} classes{data}"


def candidates(arch: str) -> list[str]:
    """The full names that `arch` may mean: ours, then `torchvision:...`, then `timm:...`."""
    library, _, name = arch.strip().lower().rpartition(":")
    known = [] if library else list(_OURS)
    found = [name] if name in known else []
    if library in ("", "torchvision"):
        known += (names := torchvision.models.list_models(torchvision.models))
        found += [f"torchvision:{name}"] if name in names else []
    if library == "timm" or (not library and importlib.util.find_spec("timm")):
        import timm

        known += (names := timm.list_models())
        tagged = timm.list_pretrained() if "." in name else []
        found += [f"timm:{name}"] if name in names or name in tagged else []
    if not found:
        raise unknown("architecture", name if known else arch, known or _OURS)
    return found


def full_name(arch: str) -> str:
    return arch if arch in _OURS else candidates(arch)[0]


def build(arch: str, num_classes: int, depth: int | None = None) -> nn.Module:
    """A model with fresh weights. `arch` is a full name."""
    library, _, name = arch.rpartition(":")
    if library == "timm":
        import timm

        return timm.create_model(name, num_classes=num_classes)
    if library == "torchvision":
        options = _INCEPTION if name in ("googlenet", "inception_v3") else {}
        return torchvision.models.get_model(name, num_classes=num_classes, **options)
    return (
        DenseNet(num_classes, depth or 100) if name == "densenet" else cifar_resnet18(num_classes)
    )


@cache
def head_keys(arch: str) -> tuple[str, ...]:
    """The state-dict keys whose size is the number of classes."""
    if arch in _OURS:
        return ("fc.weight", "fc.bias")
    unusual = 12_347
    with torch.random.fork_rng(devices=[]):
        state = build(arch, unusual).state_dict()
    return tuple(key for key, value in state.items() if value.shape[:1] == (unusual,))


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
        if config is None:
            return IMAGENET
        size = config.input_size[-1]
        side = max(size, int(size / config.crop_pct))
        return Transform(size, config.mean, config.std, side, config.interpolation)
    if weights:
        raise InputError(f"No published weights go by name for '{arch}'. Give a file with --ckpt.")
    return CIFAR


def published_weights(arch: str, weights: str) -> dict[str, Any]:
    """A state dict from torchvision's or timm's hub, through their own caches."""
    library, _, name = arch.rpartition(":")
    default_transform(arch, weights)  # refuses a wrong name before anything is fetched
    try:
        if library == "torchvision":
            chosen = _torchvision_weights(name, weights)
            return dict(chosen.get_state_dict(progress=True, check_hash=True, weights_only=True))
        import timm

        return timm.create_model(_timm_name(name, weights), pretrained=True).state_dict()
    except Exception as error:  # each hub has its own family of network errors
        raise InputError(
            f"Cannot fetch the weights {weights} of {arch}: {reason(error)}. "
            "Download them elsewhere and give the file with --ckpt."
        ) from None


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
