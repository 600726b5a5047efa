"""From a weights file to a model that is ready to run, with a description of it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from protomask.data import transform
from protomask.errors import InputError, reason, some
from protomask.models import backbones
from protomask.models.backbones import Description
from protomask.models.weight_files import read_weight_file, state_dict_in, write_weight_file

FORMAT_VERSION = 1

# Other projects' names for the layers of the architectures that are recognised unaided.
_DICE_NAMES = (
    (r"^conv1\.", "features.stem."),
    (r"^bn1\.", "features.norm."),
    (r"^block(\d)\.layer\.(\d+)", lambda m: f"features.block{m[1]}.denselayer{int(m[2]) + 1}"),
    (r"^trans(\d)\.bn1", r"features.transition\1.norm"),
    (r"^trans(\d)\.conv1", r"features.transition\1.conv"),
    (r"\.bn(\d)\.", r".norm\1."),
)
_RESNET_NAMES = ((r"\.shortcut\.", ".downsample."), (r"^linear\.", "fc."))
# torchvision's DenseNet files predate its present layer names.
_OLD_DENSENET_NAMES = ((r"(denselayer\d+\.(?:norm|conv))\.([12])\.", r"\1\2."),)


@dataclass(frozen=True)
class Classifier:
    model: nn.Module
    description: Description
    #: What the file was recognised as.
    kind: str


def describe(description: Description) -> dict[str, Any]:
    """The entry that makes a checkpoint describe itself: plain values only."""
    return {"protomask": {"format_version": FORMAT_VERSION, **description.to_dict()}}


def save_classifier(path: Path, model: nn.Module, description: Description) -> None:
    """Weights and description, without the optimiser's state."""
    state = {key: value.cpu().contiguous() for key, value in model.state_dict().items()}
    write_weight_file(path, {"state_dict": state, **describe(description)})


def stored_description(content: Mapping[str, Any], path: Path) -> Description | None:
    if "protomask" not in content:
        return None
    try:
        if (version := content["protomask"]["format_version"]) > FORMAT_VERSION:
            raise InputError(f"its format is version {version}; upgrade protomask to read it")
        return Description.from_dict(content["protomask"])
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"Cannot read the description in {path}: {reason(error)}.") from None


def load_classifier(
    path: Path | None, arch: str | None = None, weights: str | None = None
) -> Classifier:
    """Load a file, or `arch`'s published `weights`. Beside a file, those name its transform."""
    if path is None:
        if not (arch and weights):
            raise InputError("Give a checkpoint with --ckpt, or published --weights for an --arch.")
        names = [name for name in backbones.candidates(arch) if ":" in name] or [arch]
        state = backbones.published_weights(names[0], weights)
        return _as_named(state, names[:1], weights, f"the published weights {weights}")

    content = read_weight_file(path)
    state = state_dict_in(content, path)
    stored = stored_description(content, path)
    if stored and (arch is None or stored.arch in backbones.candidates(arch)):
        return Classifier(build_loaded(stored, state, str(path)), stored, "a protomask checkpoint")
    if arch is None:
        return _recognise(state, path)
    names = backbones.candidates(arch)
    if ":" not in names[0] and not weights:
        try:
            if (found := _recognise(state, path)).description.arch in names:
                return found
        except InputError:
            if len(names) == 1:
                raise
    return _as_named(state, [n for n in names if ":" in n] or names, weights, str(path))


def build_loaded(description: Description, state: Mapping[str, Tensor], source: str) -> nn.Module:
    """The described model with exactly these weights. A partial match is an error."""
    with torch.random.fork_rng(devices=[]):
        model = backbones.build(description.arch, description.num_classes, description.depth)
    wanted = model.state_dict()
    state = _below(state, next(iter(wanted)))
    optional = ("num_batches_tracked", "AuxLogits.", "aux1.", "aux2.")
    problems = {
        "missing": [key for key in wanted if key not in state],
        "unexpected": [key for key in state if key not in wanted],
        "of another shape": [k for k in wanted if k in state and state[k].shape != wanted[k].shape],
        "not finite": [key for key in wanted if key in state and not state[key].isfinite().all()],
    }
    found = [
        f"{kind}: {some(needed, 3)}"
        for kind, keys in problems.items()
        if (needed := [key for key in keys if not any(part in key for part in optional)])
    ]
    if found:
        raise InputError(f"{source} does not fit {description}. Weights {'; '.join(found)}.")
    model.load_state_dict({key: state.get(key, wanted[key]) for key in wanted})
    return model.eval()


def _recognise(state: Mapping[str, Tensor], path: Path) -> Classifier:
    def has(suffix: str) -> bool:
        return any(key.endswith(suffix) for key in state)

    arch, depth, kind = "densenet", None, "a DenseNet state dict"
    if has(anchor := "block1.layer.0.bn1.weight"):
        state, kind = _renamed(_below(state, anchor), _DICE_NAMES), "DICE's DenseNet"
    elif has(anchor := "layer1.0.conv1.weight") and not (
        has("layer1.0.conv3.weight") or has("layer1.2.conv1.weight")
    ):
        openood = has("shortcut.0.weight") and has("fc.weight")
        state = _renamed(_below(state, anchor), _RESNET_NAMES)
        arch, kind = (
            "resnet18",
            "OpenOOD's ResNet-18" if openood else "a torchvision-style ResNet-18",
        )
        if state.get("conv1.weight", torch.empty(0)).shape[2:] == (7, 7):
            return _as_named(state, ["torchvision:resnet18"], None, str(path))
    elif not has("features.stem.weight"):
        raise InputError(
            f"{path} does not say what it is, and is no CIFAR DenseNet or ResNet-18. "
            "Name its architecture, as in --arch torchvision:resnet50 or --arch timm:convnext_tiny."
        )
    if arch == "densenet":
        depth = 4 + 6 * len({m[0] for key in state if (m := re.search(r"block1\.\w+", key))})
    count = _num_classes(state, arch)
    preprocessing = transform.CIFAR
    if kind.startswith("OpenOOD"):
        preprocessing = transform.OPENOOD.get(count, preprocessing)
    dataset = {10: "cifar10", 100: "cifar100"}.get(count)
    description = Description(arch, count, preprocessing, depth, dataset=dataset)
    return Classifier(build_loaded(description, state, str(path)), description, kind)


def _as_named(
    state: Mapping[str, Tensor], names: list[str], weights: str | None, source: str
) -> Classifier:
    """The first of the architectures that the weights fit."""
    state, errors = _renamed(state, _OLD_DENSENET_NAMES), []
    for name in names:
        try:
            count, usual = _num_classes(state, name), backbones.default_transform(name, weights)
            dataset = "imagenet" if count == 1000 else None
            description = Description(name, count, usual, dataset=dataset)
            return Classifier(build_loaded(description, state, source), description, "a state dict")
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _num_classes(state: Mapping[str, Tensor], arch: str) -> int:
    """The rows of the last layer. It is found by name, since safetensors sorts its keys."""
    names = backbones.head_keys(arch)
    for key, value in state.items():
        if value.ndim and any(f".{key}".endswith(f".{name}") for name in names):
            return len(value)
    raise InputError(f"The weights lack the last layer of {arch}, {names[0]}.")


def _below(state: Mapping[str, Tensor], anchor: str) -> dict[str, Tensor]:
    """The weights under whichever wrapper's prefix stands before the key `anchor`."""
    keys = [key for key in state if f".{key}".endswith(f".{anchor}")]
    prefixes = [key.removesuffix(anchor) for key in keys]
    # `conv1.weight` also ends the keys of inner blocks, whose prefixes extend the true one.
    outer = [p for p in prefixes if not any(p != q and p.startswith(q) for q in prefixes)]
    if len(outer) > 1:
        raise InputError(f"The file holds several models ({some(outer)}). Save one of them alone.")
    prefix = outer[0] if outer else ""
    return {key.removeprefix(prefix): v for key, v in state.items() if key.startswith(prefix)}


def _renamed(state: Mapping[str, Tensor], rules: Any) -> dict[str, Tensor]:
    renamed = {}
    for key, value in state.items():
        for pattern, replacement in rules:
            key = re.sub(pattern, replacement, key)
        renamed[key] = value
    return renamed
