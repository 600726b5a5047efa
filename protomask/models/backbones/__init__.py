"""Architectures by name: three for CIFAR, and any of torchvision, timm or transformers."""

import importlib.util
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
import torchvision
from torch import nn

from protomask import limits
from protomask.data.transform import CIFAR, IMAGENET, WIDE_RESNET, Transform
from protomask.errors import InputError, reason, unknown
from protomask.models.backbones import hugging_face
from protomask.models.backbones.densenet import DenseNet
from protomask.models.backbones.resnet import cifar_resnet18
from protomask.models.backbones.wide_resnet import WideResNet
from protomask.models.own_code import Builder
from protomask.models.passes import unwrapped

_OURS = ("densenet", "resnet18", "wideresnet")
#: The `arch` of a model that the user's own code builds, and of one of transformers'.
OWN, TRANSFORMERS = "own", "transformers"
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
    #: Plain values for the constructor, where `arch` leaves a choice. Never anything to run.
    config: dict[str, Any] = field(default_factory=dict)
    #: The hub's name and revision, or how --arch was given: for people to read.
    source: str | None = field(default=None, compare=False)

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
        values = asdict(self) | {"transform": self.transform.to_dict()}
        return {key: v for key, v in values.items() if v or key not in ("config", "source")}

    @property
    def outputs(self) -> int:
        """A model with one logit has two classes."""
        return int(self.config.get("outputs", self.num_classes))

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Description":
        arch = str(stored["arch"])
        return cls(
            arch=arch if arch in (OWN, TRANSFORMERS) else full_name(arch),
            num_classes=int(stored["num_classes"]),
            transform=Transform(**stored["transform"]),
            depth=stored["depth"] and int(stored["depth"]),
            classes=stored["classes"] and tuple(map(str, stored["classes"])),
            dataset=stored["dataset"] and str(stored["dataset"]),
            config=dict(stored.get("config", {})),
            source=stored.get("source") and str(stored["source"]),
        )

    def __str__(self) -> str:
        name = {"densenet": f"DenseNet-BC-{self.depth}", "resnet18": "ResNet-18 (CIFAR stem)"}
        name["wideresnet"] = f"WideResNet-{self.depth}-{self.config.get('width', 10)}"
        name[TRANSFORMERS] = f"transformers' {self.config.get('model_type')}"
        data = f" ({self.dataset})" if self.dataset else ""
        return f"{self.source or name.get(self.arch, self.arch)}, {self.num_classes} classes{data}"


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


def build(
    arch: str,
    num_classes: int,
    depth: int | None = None,
    config: Mapping[str, Any] | None = None,
    own: Builder | None = None,
) -> nn.Module:
    """A model with fresh weights. `arch` is a full name."""
    library, _, name = arch.rpartition(":")
    config = {key: value for key, value in (config or {}).items() if key != "outputs"}
    if arch == OWN:
        assert own is not None
        model: Any = unwrapped(own(None if "head" in config else num_classes))
        if "head" in config:  # the code has no say in the number of classes
            width = model.get_submodule(config["head"]).in_features
            model.set_submodule(config["head"], nn.Linear(width, num_classes))
        return model
    if arch == TRANSFORMERS:
        return hugging_face.build(config, num_classes)[0]
    try:
        if library == "timm":
            return _build_timm(name, num_classes, config)
        if library == "torchvision":
            options = _INCEPTION if name in ("googlenet", "inception_v3") else {}
            options = options | {
                k: config[k] for k in ("transform_input", "image_size") if k in config
            }
            return torchvision.models.get_model(name, num_classes=num_classes, **options)
        if name == "wideresnet":
            return WideResNet(num_classes, depth or 28, **config)
        if name == "resnet18":
            return cifar_resnet18(num_classes, **config)
    except (TypeError, AssertionError, KeyError) as error:
        raise InputError(f"Cannot build {arch} with {config}: {reason(error)}.") from None
    return DenseNet(num_classes, depth or 100)


def _build_timm(name: str, num_classes: int, config: dict[str, Any]) -> nn.Module:
    import timm

    overlay: dict[str, Any] = {
        key: config.pop(key) for key in ("input_size", "fixed_input_size") if key in config
    }
    unsafe = ("pretrained", "checkpoint", "cache_dir", "features_only", "num_classes")
    arguments = {key: value for key, value in config.items() if not key.startswith(unsafe)}
    return timm.create_model(
        name, num_classes=num_classes, pretrained_cfg_overlay=overlay, **arguments
    )


def head_keys(
    arch: str, config: Mapping[str, Any] | None = None, own: Builder | None = None
) -> tuple[str, ...]:
    """The state-dict keys whose first size is the number of classes."""
    if arch in _OURS:
        return ("fc.weight", "fc.bias")
    unusual = 1237
    with torch.random.fork_rng(devices=[]):
        try:
            with torch.device("cpu" if own else "meta"):  # which spares the initialisation
                state = build(arch, unusual, None, config, own).state_dict()
        except (RuntimeError, NotImplementedError):
            state = build(arch, unusual, None, config, own).state_dict()
    return tuple(key for key, value in state.items() if value.shape[:1] == (unusual,))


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
        raise InputError(f"No published weights go by name for '{arch}'. Give a file with --ckpt.")
    return WIDE_RESNET if arch == "wideresnet" else CIFAR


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
