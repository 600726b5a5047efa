"""Save and load checkpoints, each as a model with a description of it."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from protomask import limits
from protomask.data.splits.record import DataSplit
from protomask.data.text import read_json
from protomask.errors import InputError, explained, option, warn
from protomask.files import check_file, companion, is_empty_or, write
from protomask.models import backbones
from protomask.models.backbones import OWN, TRANSFORMERS, ModelSpec
from protomask.models.loading import hub
from protomask.models.loading.published import published_weights
from protomask.models.loading.recognition import (
    as_named,
    described,
    recognise,
    unknown_architecture,
    usual_transform,
)
from protomask.models.loading.state_dicts import (
    MisfitError,
    State,
    build_loaded,
    count_outputs,
    load_exactly,
)
from protomask.models.loading.weight_files import read_weight_file, weights_in, write_weight_file
from protomask.models.loading.zero_shot import ClassPrompts, has_text_tower, zero_shot_classifier
from protomask.own_code import Builder, load_builder, names_code

FORMAT_VERSION = 4
#: The entry that a `ClassifierModule` adds if its network was edited or its `forward` overridden.
EDITS_ENTRY = "edited_network"
#: The `kind` of a classifier whose head has just been made from class names.
VISION_LANGUAGE = "a vision-language model"


@dataclass(frozen=True)
class Classifier:
    """A loaded model, its `ModelSpec`, and any training metadata from its checkpoint."""

    model: nn.Module
    spec: ModelSpec
    #: A phrase that says what the file was recognised as, such as "a timm model".
    kind: str
    #: Whether the file holds only weights, so that the transform and the exact variant of the
    #: architecture had to be assumed.
    bare: bool = False
    #: The user's function that built the model, if the architecture is the user's own code.
    own: Builder | None = None
    #: The record of which images were used for training and which were held out.
    split: DataSplit | None = None
    #: The OOD detector that the checkpoint recommends.
    detector: str | None = None
    #: The training settings, except for the seed.
    recipe: Mapping[str, Any] | None = None
    #: The hashes of the outlier images that the model was trained against.
    outliers: Tensor | None = None
    #: The epoch in which a Trainer saved the weights, counted from 0.
    epoch: int | None = None

    @property
    def identity(self) -> str:
        """A string that is the same for checkpoints whose training differed only in the seed.

        It describes the model and its training settings. It is empty if the checkpoint does not
        record those settings.
        """
        # A recipe that does not record its images says nothing of the starting weights either.
        if not self.recipe or "images" not in self.recipe:
            return ""
        outliers = None if self.outliers is None else int(self.outliers.sum())
        return repr([self.spec, sorted(self.recipe.items()), outliers])


def network_in(model: Any) -> Any:
    """Return the classifier inside a `ClassifierModule`. Return any other model unchanged."""
    return model.as_classifier() if hasattr(model, "as_classifier") else model


def describe(spec: ModelSpec, **more: Any) -> dict[str, Any]:
    """Build the metadata to save in a checkpoint, as a dict with the single key "protomask".

    The metadata consists of the file format's version, the fields of `spec`, and any further
    keyword arguments.
    """
    return {"protomask": {"format_version": FORMAT_VERSION, **asdict(spec), **more}}


def save_classifier(
    path: Path,
    model: nn.Module,
    spec: ModelSpec,
    split: DataSplit | None = None,
    detector: str | None = None,
    recipe: Mapping[str, Any] | None = None,
    outliers: Tensor | None = None,
) -> None:
    """Save the model's weights and its `ModelSpec` as a checkpoint, without the optimiser's state.

    Args:
        path: The checkpoint file to write.
        model: The model whose weights are saved.
        spec: The model's architecture, preprocessing and class names.
        split: The record of which images were used for training and which were held out.
        detector: The name of the OOD detector that the checkpoint recommends.
        recipe: The training settings, except for the seed.
        outliers: The hashes of the outlier images that the model was trained against.
    """
    state = {key: value.cpu().contiguous() for key, value in model.state_dict().items()}
    parts = asdict(split)["parts"] if split else None
    about = describe(spec, division=parts, detector=detector, recipe=recipe, outliers=outliers)
    if split:
        write(companion(path), json.dumps(split.places))
    write_weight_file(path, {"state_dict": state, **about})


def stored_spec(content: Mapping[str, Any], path: Path) -> ModelSpec | None:
    if "protomask" not in content:
        return None
    with explained(f"Cannot read the description in {path}", LookupError, TypeError, ValueError):
        if (version := content["protomask"]["format_version"]) > FORMAT_VERSION:
            raise ValueError(f"its format is version {version}; upgrade protomask to read it")
        return ModelSpec.from_dict(content["protomask"])


def load_classifier(
    ckpt: str | os.PathLike[str] | None,
    arch: str | None = None,
    weights: str | None = None,
    entry: str | None = None,
    size: Any = None,
    needs_head: bool = True,
    prompts: ClassPrompts | None = None,
) -> Classifier:
    """Load a classifier from a checkpoint, or from torchvision's or timm's pretrained weights.

    Args:
        ckpt: A checkpoint file, a model folder or `hf:OWNER/NAME`. If it is None, `arch` and
            `weights` say which pretrained model to load.
        arch: The name of the architecture. To build the model with the user's own code, pass
            `FILE.py:NAME`, which runs that file.
        weights: The name of pretrained weights, such as `IMAGENET1K_V1`. If `ckpt` is given too,
            the weights come from `ckpt`, and this name only selects the preprocessing.
        entry: The key of the model to load, if the file holds several.
        size: The model's input image size. It is used only if `arch` is the user's own code.
        needs_head: Whether the model must have a classification head.
        prompts: The class names and the text prompt for zero-shot classification with CLIP or
            SigLIP.
    """
    if not ckpt:
        if not (arch and weights) or names_code(arch):
            raise InputError(
                f"Give a checkpoint with {option('ckpt')}, or published {option('weights')} "
                f"for an {option('arch')}."
            )
        names = [name for name in backbones.candidates(arch) if ":" in name] or [arch]
        state = published_weights(names[0], weights)
        return _as_named(state, names[:1], weights, f"the published weights {weights}")
    path, source = locate(ckpt)
    if path.is_dir():
        if arch or weights or entry:
            warn(
                f"{ckpt} describes its own model, so {option('arch')}, {option('weights')} and "
                f"{option('entry')} are not used."
            )
        return _from_folder(path, hub.read_weights(path), source, needs_head, prompts)

    content = read_weight_file(path)
    state, stored = weights_in(content, path, entry), stored_spec(content, path)
    if arch and names_code(arch):
        found = _from_own_code(state, arch, stored, str(path), size)
        _refuse_without_forward(found.model, content, path)
    elif EDITS_ENTRY in content and not arch:
        raise _needs_edits_error(content[EDITS_ENTRY], path)
    elif stored and _agrees_with_spec(arch, stored):
        if weights:
            warn(f"{path} has its own transform, so {option('weights', weights)} is not used.")
        model = build_loaded(buildable(stored, str(path)), state, str(path))
        found = Classifier(model, stored, "a protomask checkpoint")
    elif (
        not weights
        and hub.holds_model(path)
        and _agrees_with_spec(arch, hub.describe_folder(path.parent))
    ):
        found = _from_folder(path.parent, state, None, needs_head, prompts)
    else:
        found = _from_plain_state_dict(state, arch, weights, str(path))
        # The file was saved from a user's module, which has turned out to be a standard
        # architecture.
        if stored:
            data = {key: getattr(stored, key) for key in ("transform", "classes", "dataset")}
            found = replace(found, spec=replace(found.spec, **data), bare=False)
    notes = content["protomask"] if stored else {}
    split = _split_of(path, notes["division"]) if notes.get("division") else None
    recipe = notes.get("recipe")
    detector, outliers = notes.get("detector"), notes.get("outliers")
    epoch = content.get("epoch") if type(content.get("epoch")) is int else None
    return replace(
        found, split=split, detector=detector, recipe=recipe, outliers=outliers, epoch=epoch
    )


def _needs_edits_error(edits: Mapping[str, Any], path: Path) -> InputError:
    change = "its own forward()" if edits["forward"] else "an edited network"
    message = (
        f"{path} was saved by a module with {change}. That is your own code, and loading a file "
        f"never runs code. Add {option('arch', 'FILE.py:NAME')}, where NAME is a function that "
        "builds the model with your changes."
    )
    if edits["spec"]:
        unedited = option("arch", edits["spec"]["arch"])
        message += f" If they affect only training, add {unedited} instead."
    return InputError(message)


def _refuse_without_forward(model: nn.Module, content: Mapping[str, Any], path: Path) -> None:
    """Raise an error if `model` is only the network of a module that had its own `forward`."""
    edits = content.get(EDITS_ENTRY)
    if not (edits and edits["forward"]):
        return
    if all(edits["prefix"] + key in content["state_dict"] for key in model.state_dict()):
        raise InputError(
            f"{path} was saved by a module with its own forward(), but {option('arch')} builds "
            "only the network inside it. Let the function return an instance of that module."
        )


def _split_of(path: Path, stored: Mapping[str, Any]) -> DataSplit:
    beside = companion(path)
    places = read_json(beside, "list of sources", limits.SETTINGS_BYTES) if beside.exists() else {}
    with explained(f"Cannot read the record of images in {path}", TypeError, AttributeError):
        return DataSplit.from_dict(stored, places)


def locate(ckpt: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Find the checkpoint `ckpt` on disk, downloading it first if it is a Hugging Face hub name.

    Return two values: the local path, and the model's full hub name, `hf:OWNER/NAME@COMMIT`. If
    `ckpt` is a local file or folder, the second value is None.
    """
    if isinstance(ckpt, str) and ckpt.startswith(hub.PREFIX):
        return hub.fetch(ckpt)
    path = Path(ckpt).expanduser()
    hub.refuse_adapter(path)
    if not (path / "config.json").is_file():
        if path.is_dir():
            raise InputError(f"{path} is a folder without config.json. Name the checkpoint file.")
        check_file(path, "checkpoint")
        if is_empty_or("guard", path):
            raise InputError(
                f"{path} is a guard, not a checkpoint. predict, check and export take it as "
                "--guard, and protomask.load opens it."
            )
    return path, None


def buildable(spec: ModelSpec, source: str) -> ModelSpec:
    if spec.arch == OWN:
        raise InputError(
            f"{source} holds a model of your own code, and loading a file never runs code. "
            f"Add: {option('arch', spec.source or 'FILE.py:NAME')}"
        )
    return spec


def _agrees_with_spec(arch: str | None, spec: ModelSpec) -> bool:
    """Return whether `arch` names the same architecture as `spec`. An `arch` of None also matches.

    A timm name's suffix is ignored, so `timm:resnet50.a1_in1k` matches `timm:resnet50`.
    """
    names = backbones.candidates(arch) if arch else [spec.arch]
    return spec.arch.partition(".")[0] in [name.partition(".")[0] for name in names]


def _from_folder(
    folder: Path, state: State, source: str | None, needs_head: bool, prompts: ClassPrompts | None
) -> Classifier:
    hub.refuse_adapter(folder)
    spec = hub.describe_folder(folder, source)
    if needs_head and has_text_tower(spec, state):
        model, spec = zero_shot_classifier(folder, spec, state, prompts or ClassPrompts())
        return Classifier(model, spec, VISION_LANGUAGE)
    kind = "a transformers model" if spec.arch == TRANSFORMERS else "a timm model"
    model = build_loaded(spec, state, source or str(folder), needs_head=needs_head)
    return Classifier(model, spec, kind)


def _from_own_code(
    state: State, arch: str, stored: ModelSpec | None, source: str, size: Any
) -> Classifier:
    own = load_builder(arch)
    config = stored.config if stored and stored.arch == OWN else {}
    keys = backbones.head_keys(OWN, config, own)
    outputs = count_outputs(state, keys, arch) if keys else None
    with torch.random.fork_rng(devices=[]):
        model = load_exactly(
            backbones.build(OWN, outputs or 0, None, config, own), state, source, arch
        )
    if stored:
        spec = replace(stored, arch=OWN, depth=None, config=config, source=arch)
        return Classifier(model, spec, "a protomask checkpoint", own=own)
    usual, outputs = usual_transform(model, size)
    spec = replace(described(OWN, outputs, usual, {}, None), source=arch, assumed=True)
    return Classifier(model, spec, "a state dict", True, own)


def _from_plain_state_dict(
    state: State, arch: str | None, weights: str | None, source: str
) -> Classifier:
    names = backbones.candidates(arch) if arch else []
    libraries = [name for name in names if ":" in name]
    if weights and not arch:
        warn(
            f"{option('weights')} names published weights of an {option('arch')}. "
            "Without one, it is not used."
        )
    if names and (weights or names == libraries):
        return _as_named(state, libraries or names, weights, source)
    try:
        spec, respelt, kind = recognise(state, source)
        if not arch or spec.arch in names:
            return Classifier(build_loaded(spec, respelt, source), spec, kind, True)
        raise InputError(f"{source} holds {spec}, not {arch}.")
    except InputError as error:
        if libraries:
            return _as_named(state, libraries, weights, source)
        if isinstance(error, MisfitError) and error.share > 0.1 and not arch:
            raise unknown_architecture(source) from None
        raise


def _as_named(state: State, names: list[str], weights: str | None, source: str) -> Classifier:
    """Load the state dict `state` into the first architecture in `names` that it fits.

    Return the loaded `Classifier`. If none fits, raise the error from the first architecture.
    """
    errors = []
    for name in names:
        try:
            spec, respelt = as_named(state, name, weights)
            model = build_loaded(spec, respelt, source)
            return Classifier(model, spec, "a state dict", bare=not weights)
        except InputError as error:
            errors.append(error)
    raise errors[0]
