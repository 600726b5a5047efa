"""Build architectures by name: three for CIFAR, and any from torchvision, timm or transformers."""

import importlib.util
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
import torchvision
from torch import nn

from protomask import limits
from protomask.data.preprocessing.transform import Transform
from protomask.errors import InputError, explained, unknown
from protomask.models.backbones import hugging_face
from protomask.models.backbones.densenet import DenseNet
from protomask.models.backbones.resnet import cifar_resnet18
from protomask.models.backbones.wide_resnet import WideResNet
from protomask.models.backbones.zero_shot import ZeroShotClassifier
from protomask.models.passes import unwrapped
from protomask.own_code import Builder

OURS = ("densenet", "resnet18", "wideresnet")
#: The `arch` values for a model built by the user's own code, and for a transformers model.
OWN, TRANSFORMERS = "own", "transformers"
#: The `arch` of a CLIP or SigLIP image tower whose head holds text embeddings.
ZERO_SHOT = "zero_shot"
# Their constructors add a second head and a slow initialisation unless told otherwise.
_INCEPTION = {"aux_logits": False, "init_weights": False, "transform_input": True}


@dataclass(frozen=True)
class ModelSpec:
    """A description of a classifier: its architecture, classes and preprocessing.

    Together with the weights, it is enough to rebuild the model and prepare images for it.
    """

    arch: str
    num_classes: int
    transform: Transform
    depth: int | None = None
    classes: tuple[str, ...] | None = None
    dataset: str | None = None
    #: Extra arguments for the architecture's constructor. They are plain values, never code.
    config: dict[str, Any] = field(default_factory=dict)
    #: Where the model came from, for display: its hub name and revision, or the value of --arch.
    source: str | None = field(default=None, compare=False)
    #: Whether the transform is a guess, because the model's real preprocessing is not known.
    assumed: bool = False

    def __post_init__(self) -> None:
        # A checkpoint must not reveal local paths, so only the file name is kept.
        if self.arch == OWN and self.source and os.path.isabs(self.source):
            object.__setattr__(self, "source", os.path.basename(self.source))
        if not 2 <= self.num_classes <= limits.CLASSES:
            raise InputError(
                f"A classifier has 2 to {limits.CLASSES:,} classes, not {self.num_classes}."
            )
        if self.classes is not None and len(self.classes) != self.num_classes:
            raise InputError(
                f"The model has {self.num_classes} classes, but {len(self.classes)} are named."
            )

    @property
    def outputs(self) -> int:
        """The number of logits. A binary classifier may have one logit for its two classes."""
        return int(self.config.get("outputs", self.num_classes))

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "ModelSpec":
        """Build a `ModelSpec` from a dict stored in a checkpoint, ignoring any unknown keys."""
        known: Any = {each.name: stored[each.name] for each in fields(cls) if each.name in stored}
        known["transform"] = Transform(**stored["transform"])
        spec = cls(**known)
        if spec.arch not in (OWN, TRANSFORMERS, ZERO_SHOT):
            spec = replace(spec, arch=full_name(spec.arch))
        if spec.classes:
            spec = replace(spec, classes=tuple(map(str, spec.classes)))
        return spec

    @property
    def name(self) -> str:
        """The model's name for display. The `@revision` suffix of a Hugging Face name is cut."""
        ours = {
            "densenet": f"DenseNet-BC-{self.depth}",
            "resnet18": "ResNet-18 (CIFAR stem)",
            "wideresnet": f"WideResNet-{self.depth}-{self.config.get('width', 10)}",
            TRANSFORMERS: f"transformers' {self.config.get('model_type')}",
            ZERO_SHOT: f"zero-shot {self.config.get('model_type')}",
        }
        return self.source.partition("@")[0] if self.source else ours.get(self.arch, self.arch)

    def __str__(self) -> str:
        data = f" ({self.dataset})" if self.dataset else ""
        return f"{self.source or self.name}, {self.num_classes} classes{data}"


def candidates(arch: str) -> list[str]:
    """Expand the architecture name `arch` into the list of full names that it could mean.

    For example, `resnet18` gives `["resnet18", "torchvision:resnet18", "timm:resnet18"]`. The order
    is always protomask's own version, then torchvision's, then timm's. An unknown name raises an
    `InputError`.
    """
    library, _, name = str(arch).rpartition(":")
    known = [] if library else list(OURS)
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
        raise unknown("architecture", name if known else arch, known or OURS)
    return found


def full_name(arch: str) -> str:
    return arch if arch in OURS else candidates(arch)[0]


def build(
    arch: str,
    num_classes: int,
    depth: int | None = None,
    config: Mapping[str, Any] | None = None,
    own: Builder | None = None,
) -> nn.Module:
    """Build a model of the architecture `arch`, with randomly initialised weights.

    `arch` is either a built-in name, such as `densenet`, or a name with a library prefix, such as
    `timm:resnet50`. To build a model from the user's own code, pass `arch="own"`, and pass the
    function that builds the model as `own`.
    """
    library, _, name = arch.rpartition(":")
    config = {key: value for key, value in (config or {}).items() if key != "outputs"}
    if arch == OWN:
        assert own is not None
        model: Any = unwrapped(own(None if "head" in config else num_classes))
        # The user's code has a fixed number of classes, so its head is replaced.
        if "head" in config:
            width = model.get_submodule(config["head"]).in_features
            model.set_submodule(config["head"], nn.Linear(width, num_classes))
        return model
    if arch == TRANSFORMERS:
        return hugging_face.build(config, num_classes)[0]
    if arch == ZERO_SHOT:
        return ZeroShotClassifier(config, num_classes)
    with explained(f"Cannot build {arch} with {config}", TypeError, AssertionError, KeyError):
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
    """Return the state-dict keys of the classification layer of `arch`, such as `fc.weight`."""
    if arch in OURS:
        return ("fc.weight", "fc.bias")
    # Build the model with a number of classes that no other layer is likely to have as its size.
    # The classification layer's tensors are then those whose first dimension has that size.
    unusual = 1237
    with torch.random.fork_rng(devices=[]):
        try:
            # The meta device skips the initialisation of the weights.
            with torch.device("cpu" if own else "meta"):
                state = build(arch, unusual, None, config, own).state_dict()
        except (RuntimeError, NotImplementedError):
            state = build(arch, unusual, None, config, own).state_dict()
    return tuple(key for key, value in state.items() if value.shape[:1] == (unusual,))
