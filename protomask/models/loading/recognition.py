"""Recognise the architecture of a plain state dict from its keys."""

import re
from dataclasses import replace
from typing import Any

from torch import nn

from protomask.data.preprocessing import transform
from protomask.errors import InputError, option
from protomask.models import backbones
from protomask.models.backbones import ModelSpec
from protomask.models.loading.published import default_transform, published_config, weights_at_size
from protomask.models.loading.state_dicts import (
    State,
    count_outputs,
    own_arch_hint,
    renamed,
    split_at,
)
from protomask.models.passes import logits_in, probe_images, run_model

# These rules rename other projects' layers, for the architectures that are recognised by their
# keys.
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
_DATASETS = {10: "cifar10", 100: "cifar100"}


def unknown_architecture(source: str) -> InputError:
    return InputError(
        f"{source} has an architecture that protomask does not know. {own_arch_hint()} "
        "For a torchvision or timm model, give only its name, as in "
        f"{option('arch', 'torchvision:resnet50')} or timm:convnext_tiny."
    )


def recognise(state: State, source: str) -> tuple[ModelSpec, State, str]:
    """Identify the architecture of a plain state dict from its keys.

    If it is not recognised, an `InputError` is raised. `source` is the file name for that message.

    Return three values:

    - The model's `ModelSpec`.
    - The state dict, with its keys renamed to match protomask's implementation of the architecture.
    - A description to show to the user, such as "a DenseNet state dict".
    """

    def has(suffix: str) -> bool:
        return any(key.endswith(suffix) for key in state)

    def respelt(anchor: str, rules: Any) -> State:
        inside, outside = split_at(state, anchor)
        return {f"model.{key}": value for key, value in renamed(inside, rules).items()} | outside

    arch, kind, config = "densenet", "a DenseNet state dict", dict[str, Any]()
    if has("block2.layer.0.convShortcut.weight"):
        arch, kind = "wideresnet", "a WideResNet"
        config["width"] = count_outputs(state, ["block1.layer.0.conv1.weight"], arch) // 16
    elif has("block1.layer.0.bn1.weight") and has("trans1.conv1.weight"):
        state, kind = respelt("block1.layer.0.bn1.weight", _DICE_NAMES), "DICE's DenseNet"
    elif has("layer4.1.conv1.weight") and not any(
        map(has, ("1.0.conv3.weight", "1.2.conv1.weight"))
    ):
        openood = has("shortcut.0.weight") and has("fc.weight")
        state, arch = respelt("layer1.0.conv1.weight", _RESNET_NAMES), "resnet18"
        kind = "OpenOOD's ResNet-18" if openood else "a torchvision-style ResNet-18"
        if "model.conv1.weight" in state and state["model.conv1.weight"].shape[2:] == (7, 7):
            return as_named(state, "torchvision:resnet18", None)[0], state, "a state dict"
    elif not has("features.stem.weight"):
        raise unknown_architecture(source)
    layers = {m[0] for key in state if (m := re.search(r"block1\.(layer\.\d+|denselayer\d+)", key))}
    depth = None if arch == "resnet18" else 4 + 6 * len(layers)
    count = count_outputs(state, backbones.head_keys(arch), arch)
    preprocessing = default_transform(arch)
    if kind.startswith("OpenOOD"):
        preprocessing = transform.OPENOOD.get(count, preprocessing)
    found = described(arch, count, preprocessing, config, _DATASETS.get(count))
    return replace(found, depth=depth), state, kind


def as_named(state: State, arch: str, weights: str | None) -> tuple[ModelSpec, State]:
    """Build a `ModelSpec` for a state dict that is known to be of the architecture `arch`.

    `arch` is a torchvision or timm name. The number of classes is inferred from the tensors'
    shapes. For a torchvision ViT, the image size is inferred too.

    Return two values: the spec, and a copy of the state dict in which outdated keys are renamed.
    """
    state, name = renamed(state, _OLD_DENSENET_NAMES), arch.rpartition(":")[2]
    places = [v for key, v in state.items() if key.endswith("encoder.pos_embedding")]
    size = None
    if places and arch.startswith("torchvision:vit_") and not weights:
        size = round((places[0].shape[1] - 1) ** 0.5) * int(name.rpartition("_")[2])
        weights = weights_at_size(name, size)
    config, usual = published_config(arch, weights), default_transform(arch, weights)
    if size and not weights:
        config, usual = {"image_size": size}, replace(usual, size=size, shorter_side=size * 8 // 7)
    count = count_outputs(state, backbones.head_keys(arch, config), arch)
    return described(arch, count, usual, config, "imagenet" if count == 1000 else None), state


def described(
    arch: str, outputs: int, usual: transform.Transform, config: dict[str, Any], dataset: str | None
) -> ModelSpec:
    config = config | ({"outputs": 1} if outputs == 1 else {})
    return ModelSpec(arch, max(outputs, 2), usual, dataset=dataset, config=config)


def same_weight_variants(spec: ModelSpec) -> dict[str, ModelSpec]:
    """Return the variants of an architecture that cannot be told apart by their state dicts.

    For example, ResNet-18 has the same tensors with and without max-pooling. The result maps a
    phrase such as "a max-pool after its stem" to that variant's `ModelSpec`. The first entry is
    `spec` itself. The dict is empty if the architecture has no such variants.
    """
    changes: dict[str, dict[str, Any]] = {}
    if spec.arch == "resnet18":
        changes = {
            "no max-pool after its stem": {},
            "a max-pool after its stem": {"max_pool": True},
            "a stem of stride 2 and a max-pool": {"max_pool": True, "stem_stride": 2},
        }
    if spec.arch in ("torchvision:googlenet", "torchvision:inception_v3"):
        changes = {"transform_input": {}, "no transform_input": {"transform_input": False}}
    return {trait: replace(spec, config=spec.config | change) for trait, change in changes.items()}


def usual_transform(model: nn.Module, size: Any = None) -> tuple[transform.Transform, int]:
    """Guess a model's preprocessing, and return `(transform, number of model outputs)`.

    The guess is the first common input format on which the model runs without an error. If the
    image size is known, pass it as `size`.
    """
    # The first convolution shows whether the model takes grey or colour images, and whether those
    # images are likely to be large.
    stem = next((module for module in model.modules() if isinstance(module, nn.Conv2d)), None)
    errors = []
    for usual in _candidate_transforms(stem, size):
        try:
            return usual, logits_in(run_model(model, probe_images(usual.shape))).numel() // 2
        except InputError as error:
            errors.append(error)
    raise InputError(f"{errors[0]} Give its input size with {option('transform.size')}.")


def _candidate_transforms(stem: nn.Conv2d | None, size: Any) -> list[transform.Transform]:
    colour = [transform.CIFAR, transform.IMAGENET]
    if stem is not None and stem.stride[0] > 1:  # A strided first layer suggests large images.
        colour.reverse()
    colour += [replace(transform.CIFAR, size=side) for side in (28, 64, 96, 128, 256, 299, 384)]
    if size is not None:
        colour = [replace(colour[0], size=size, shorter_side=None)]
    grey = [replace(usual, mean=(0.5,), std=(0.5,)) for usual in colour]
    if stem is None:
        return colour + grey
    return grey if stem.in_channels == 1 else colour
