"""The published detector settings for the models of the HIMPLoS paper.

For any other model, a detector derives its defaults from the scale of the model's activations.
"""

from typing import Any

from protomask.models.backbones import ModelSpec

Settings = dict[str, dict[str, Any]]


def published_settings(spec: ModelSpec, weights: str | None = None) -> Settings:
    """Return the detector settings that were published for this model.

    The result maps detector names to settings, as in `{"himplos": {"p": 30}}`. It is empty if
    nothing was published for the model. Some values come from the HIMPLoS paper, and others are
    guesses; docs/detectors.md says which.

    `weights` is the name of the model's pretrained weights, if it has any.
    """
    arch, dataset = spec.arch, spec.dataset
    if dataset in ("cifar10", "cifar100") and arch in ("densenet", "resnet18"):
        return _cifar(spec, is_cifar10=dataset == "cifar10")
    if dataset != "imagenet" and not weights:
        return {}
    settings: Settings = {
        "himplos": {"p": 30},
        "dice": {"p": 70},
        "dice_react": {"p": 10},
        "line": {},
        "react": {},
        "bats": {"width": 1.05},
        "ash": {"p": 90},
    }
    clips = {
        "torchvision:resnet50": {"himplos": 0.8, "react": 1.0, "dice_react": 1.0, "line": 0.8},
        "torchvision:mobilenet_v2": {"himplos": 0.2},
    }
    # The clips suit only the V1 weights. The V2 weights have another activation scale.
    if (weights or "").upper() == "IMAGENET1K_V1":
        for name, clip in clips.get(arch, {}).items():
            settings[name]["clip"] = clip
    return settings


def _cifar(spec: ModelSpec, is_cifar10: bool) -> Settings:
    line = {"pa": 90 if is_cifar10 else 10, "pw": 90}
    shared: Settings = {"dice_react": {"clip": 1.0}, "line": {**line, "clip": 1.0}}
    if spec.arch == "resnet18":
        return shared | {"himplos": {"clip": 1.0}, "react": {"clip": 1.0}, "bats": {"width": 3.25}}
    if spec.depth != 100:
        return {"line": line, "scale": {"p": 95}}
    return shared | {
        "himplos": {"clip": 1.6},
        "react": {"clip": 1.5 if is_cifar10 else 2.5},
        "scale": {"p": 95},
        "catalyst": {"cap": 10, "clip": 1.2 if is_cifar10 else 1.1},
    }
