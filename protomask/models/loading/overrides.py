"""Open a classifier, and apply the user's options on top of what its checkpoint says."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, NoReturn

import torch
from torch import nn

from protomask.data.labels import class_list
from protomask.data.preprocessing.pipelines import as_transform
from protomask.data.preprocessing.transform import Transform
from protomask.errors import InputError, option, reason, unknown
from protomask.files import PathName
from protomask.models import backbones
from protomask.models.backbones import OWN, ZERO_SHOT, ModelSpec
from protomask.models.extraction.layout import find_layout
from protomask.models.loading.checkpoints import VISION_LANGUAGE, Classifier, load_classifier
from protomask.models.loading.published import default_transform
from protomask.models.loading.recognition import usual_transform
from protomask.models.loading.zero_shot import ClassPrompts
from protomask.models.passes import probe_images, run_model
from protomask.own_code import load_builder, names_code

_DEPTHS = {"densenet": 100, "wideresnet": 28}


def open_classifier(
    ckpt: PathName | Classifier | None,
    arch: str | None = None,
    weights: str | None = None,
    entry: str | None = None,
    transform: Any = None,
    classes: Any = None,
    needs_head: bool = True,
    prompt: str | None = None,
) -> Classifier:
    """Load a classifier, and override its preprocessing and class names with the user's choices.

    `transform` may be a complete transform, which replaces the checkpoint's preprocessing. It may
    also be a dict such as `{"size": 64}`, which changes only those settings.

    `prompt` is the text template for a CLIP or SigLIP model, such as "a photo of a {}.".
    """
    changes = _changes(transform)
    names = class_list(classes)
    found = ckpt
    if not isinstance(found, Classifier):
        size, prompts = changes.get("size"), ClassPrompts(names, prompt)
        found = load_classifier(found, arch, weights, entry, size, needs_head, prompts)
    if found.kind != VISION_LANGUAGE:
        refuse_prompt(prompt)
    if found.spec.arch == ZERO_SHOT and names and names != found.spec.classes:
        raise InputError(
            "This zero-shot classifier no longer has its text tower, so it cannot learn other "
            "class names. Give the CLIP or SigLIP model that it was made from."
        )
    spec = replace(
        found.spec,
        transform=_changed(found.spec.transform, changes),
        classes=names or found.spec.classes,
    )
    is_guess = spec.assumed or (found.bare and spec.arch == "wideresnet")
    spec = replace(spec, assumed=is_guess and not {"mean", "std"} <= {*changes})
    if spec.transform.shape != found.spec.transform.shape:
        _check_size(found.model, spec.transform, found.spec.transform)
    return replace(found, spec=spec)


def refuse_prompt(prompt: str | None) -> None:
    """Raise an `InputError` if the user gave a text prompt.

    Call this when the model has no text encoder, and so could not use the prompt.
    """
    if prompt is not None:
        raise InputError(
            f"{option('prompt')} is for the folder or the hub name of a CLIP or SigLIP model. "
            "This model reads no text."
        )


def model_to_train(
    ckpt: PathName | None,
    classes: tuple[str, ...],
    dataset: str | None,
    *,
    arch: str | None = None,
    weights: str | None = None,
    entry: str | None = None,
    transform: Any = None,
    depth: int | None = None,
) -> tuple[nn.Module, ModelSpec]:
    """Create the initial model for a training run, and return `(model, ModelSpec)`.

    If a checkpoint `ckpt` or the name of pretrained `weights` is given, those weights are loaded.
    If they were trained on other classes than `classes`, the classification head is replaced.

    If neither is given, the model is randomly initialised.
    """
    if ckpt or weights:
        start = open_classifier(ckpt, arch, weights, entry, transform, needs_head=False)
        return with_classes(start, classes, dataset)
    changes = _changes(transform)
    if arch and names_code(arch):
        name, depth, source = OWN, None, arch
        model = backbones.build(OWN, len(classes), own=load_builder(arch))
        usual = _fitting_transform(model, changes.get("size"), len(classes))
    else:
        name, source = backbones.full_name(arch or "resnet18"), None
        depth = (depth or _DEPTHS[name]) if name in _DEPTHS else None
        model, usual = backbones.build(name, len(classes), depth), default_transform(name)
    chosen = _changed(usual, changes)
    _check_size(model, chosen, usual)
    return model, ModelSpec(name, len(classes), chosen, depth, classes, dataset, {}, source)


def with_classes(
    start: Classifier, classes: tuple[str, ...], dataset: str | None
) -> tuple[nn.Module, ModelSpec]:
    config = {key: value for key, value in start.spec.config.items() if key != "outputs"}
    if start.own and not backbones.head_keys(OWN, config, start.own):
        example = probe_images(start.spec.transform.shape)
        head = find_layout(start.model, example).head.modules[0]
        if isinstance(start.model.get_submodule(head), nn.Linear):
            config["head"] = head
    spec = replace(
        start.spec,
        num_classes=len(classes),
        classes=classes,
        dataset=dataset,
        config=config,
        assumed=False,
    )
    model = backbones.build(spec.arch, len(classes), spec.depth, config, start.own)
    fresh, kept = model.state_dict(), start.model.state_dict()
    if start.spec.classes != classes or start.spec.outputs != len(classes):
        renewed = backbones.head_keys(spec.arch, config, start.own)
        kept = {key: value for key, value in kept.items() if key not in renewed and key in fresh}
    model.load_state_dict(fresh | kept)
    if start.own:
        _fitting_transform(model, spec.transform.size, len(classes))
    return model, spec


def _fitting_transform(model: nn.Module, size: Any, count: int) -> Transform:
    usual, outputs = usual_transform(model, size)
    if outputs != count:
        raise InputError(
            f"{option('arch')} builds a model of {outputs} outputs, but the data has "
            f"{count} classes. Give its class or function a num_classes argument."
        )
    return usual


def _check_size(model: nn.Module, transform: Transform, usual: Transform) -> None:
    try:
        with torch.random.fork_rng(devices=[]):
            run_model(model, probe_images(transform.shape))
    except InputError as error:
        given, own = ("{} x {} x {}".format(*each.shape) for each in (transform, usual))
        cause = reason(error.__cause__ or error)
        raise InputError(
            f"The model takes images of {own}, and fails on {given}: {cause}."
        ) from None


def _changes(transform: Any) -> dict[str, Any]:
    if transform is None or isinstance(transform, Mapping):
        return dict(transform or {})
    return asdict(as_transform(transform, no_size))  # type: ignore[arg-type]


def no_size() -> NoReturn:
    raise InputError("A transform for a checkpoint must resize, as with Resize or size=.")


def _changed(transform: Transform, changes: dict[str, Any]) -> Transform:
    """Copy the transform, and apply the new settings in `changes` to the copy.

    Changing the crop size, `size`, also scales the resize that precedes the crop. For example,
    "resize to 256, crop to 224" with a new size of 112 becomes "resize to 128, crop to 112".
    """
    values = asdict(transform)
    for key in changes:
        if key not in values:
            raise unknown("transform setting", key, values)
    size = changes.get("size")
    side = transform.shorter_side
    # Keep the ratio of the crop to the resized image.
    if side and type(size) is type(side) is type(transform.size) is int:
        values["shorter_side"] = side * size // transform.size  # type: ignore[operator]
    elif side and size:
        values["shorter_side"] = size
    return Transform(**values | changes)
