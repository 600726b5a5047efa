"""Load a state dict into a model, and never silently drop a tensor that may belong to it."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from protomask.errors import InputError, option, some
from protomask.models import backbones
from protomask.models.backbones import TRANSFORMERS, ZERO_SHOT, ModelSpec, hugging_face
from protomask.models.backbones.zero_shot import ZeroShotClassifier

State = Mapping[str, Tensor]
_HEADLESS = "has no classifier head. Give it one: protomask train --config finetune --ckpt ..."
#: Parts of a model that are not used in inference.
_OPTIONAL = ("num_batches_tracked", "AuxLogits.", "aux1.", "aux2.")
_LOSS_OR_METRIC = re.compile(r"(^|[._])(loss|criterion|metrics?|acc|accuracy|n_averaged)($|[._])")


class MisfitError(InputError):
    """The error raised when a state dict does not fit a model.

    `share` is the fraction of the tensors that do not fit.
    """

    def __init__(self, message: str, share: float) -> None:
        super().__init__(message)
        self.share = share


def own_arch_hint() -> str:
    return f"Name its class or function with {option('arch', 'FILE.py:NAME')}."


def build_loaded(spec: ModelSpec, state: State, source: str, needs_head: bool = True) -> nn.Module:
    """Build the model that `spec` describes, and load the state dict `state` into it.

    If the state dict does not match the model, an `InputError` is raised. `source` is the file name
    for that message. Pass `needs_head=False` to accept a backbone without a classification head.
    """
    with torch.random.fork_rng(devices=[]):
        if spec.arch == TRANSFORMERS:
            state = {key.removeprefix("model."): value for key, value in state.items()}
            model, missing = hugging_face.build(spec.config, spec.outputs, state)
            trunk = f"{model.base_model_prefix}."
            head = [key for key in missing if not key.startswith(trunk) or ".pooler." in key]
            if missing != head:
                raise InputError(f"{source} lacks the weights {some(missing)}.")
            if head and needs_head:
                raise InputError(f"{source} {_HEADLESS}")
            return model.eval()
        if spec.arch == ZERO_SHOT:
            return _zero_shot_loaded(spec, state, source)
        if needs_head and not spec.outputs:
            raise InputError(f"{source} {_HEADLESS}")
        model = backbones.build(spec.arch, spec.outputs, spec.depth, spec.config)
    return load_exactly(model, state, source, str(spec))


def _zero_shot_loaded(spec: ModelSpec, state: State, source: str) -> nn.Module:
    """Build a zero-shot CLIP or SigLIP classifier, and load the saved weights in `state`.

    The image encoder is loaded through transformers, which renames keys from its older versions.
    """
    inside, _ = split_at(state, "head.weight")
    tower = {key: value for key, value in inside.items() if key.startswith("tower.")}
    tower_state = {key.removeprefix("tower."): value for key, value in tower.items()}
    model = ZeroShotClassifier(spec.config, spec.outputs, tower_state)
    others = {key: value for key, value in inside.items() if key not in tower}
    return load_exactly(model, model.tower.state_dict(prefix="tower.") | others, source, str(spec))


def load_exactly(model: nn.Module, state: State, source: str, title: str) -> nn.Module:
    wanted = {k: v for k, v in model.state_dict().items() if isinstance(v, Tensor)}
    inside, outside = split_at(state, next(iter(wanted), ""))
    inside = _head_renamed(inside, wanted)
    shared = [key for key in wanted if key in inside]
    problems = {
        "missing": [key for key in wanted if key not in inside],
        "unexpected": [key for key in inside if key not in wanted],
        "of another shape": [key for key in shared if inside[key].shape != wanted[key].shape],
    }
    problems = {kind: _needed(keys) for kind, keys in problems.items()}
    if not any(problems.values()):
        floats = [key for key in shared if key.endswith(("weight", "bias", "mean", "var"))]
        problems["not finite"] = [key for key in floats if not inside[key].isfinite().all()]
    found = [f"{kind}: {some(keys, 3)}" for kind, keys in problems.items() if keys]
    if found:
        share = sum(map(len, problems.values())) / len(wanted)
        raise MisfitError(f"{source} does not fit {title}. Weights {'; '.join(found)}.", share)
    refuse_unused(outside, source)
    model.load_state_dict({key: inside.get(key, wanted[key]) for key in wanted}, strict=False)
    return model.eval()


def split_at(state: State, anchor: str) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """Split a state dict in two, and return `(the model's tensors, all other tensors)`.

    The model's keys may have a prefix, such as `module.`. `anchor` is one key that the model is
    known to have, and reveals that prefix. For example, with `anchor="fc.weight"`, the keys
    `module.fc.weight` and `loss.weight` are split into `fc.weight` (prefix removed) and
    `loss.weight`.
    """
    prefixes = [key.removesuffix(anchor) for key in state if f".{key}".endswith(f".{anchor}")]
    # `conv1.weight` also ends the keys of inner blocks, whose prefixes extend the true one.
    outer = [p for p in prefixes if not any(p != q and p.startswith(q) for q in prefixes)]
    # A loss may hold a small network of its own, whose keys end like the model's.
    outer = [prefix for prefix in outer if not _LOSS_OR_METRIC.search(prefix)] or outer
    if len(outer) > 1:
        names = [prefix.rstrip(".") for prefix in outer]
        raise InputError(
            f"The file holds several models ({some(names)}). Choose one with {option('entry')}."
        )
    prefix = outer[0] if outer else ""
    inside = {key.removeprefix(prefix): v for key, v in state.items() if key.startswith(prefix)}
    return inside, {key: value for key, value in state.items() if not key.startswith(prefix)}


def refuse_unused(unused: State, source: str) -> None:
    """Raise an `InputError` if a checkpoint has leftover tensors after the model has been loaded.

    The leftovers, `unused`, might belong to the trained model, for example as an extra layer or an
    input normalisation. Ignoring them would then give wrong predictions.

    Leftovers that belong to a loss or a metric are accepted, since they do not affect predictions.
    """
    if names := [key for key in _needed(list(unused)) if not _LOSS_OR_METRIC.search(key)]:
        raise InputError(
            f"{source} has tensors beside the network that was recognised: {some(names)}. If they "
            f"are not part of the model, name the network's prefix with {option('entry')}, or save "
            f"it alone. {own_arch_hint()}"
        )


def renamed(state: State, rules: Sequence[tuple[str, Any]]) -> dict[str, Tensor]:
    result = {}
    for key, value in state.items():
        for pattern, replacement in rules:
            key = re.sub(pattern, replacement, key)
        result[key] = value
    return result


def count_outputs(state: State, names: Sequence[str], title: str) -> int:
    """Return the number of outputs of a model's last layer, read from its state dict.

    `names` holds the keys of that layer, such as `fc.weight`. If the state dict lacks them, an
    error is raised, whose message calls the architecture `title`.
    """
    # The last layer need not come last in the state dict, because safetensors sorts the keys.
    for fuzzy in (False, True):
        for key, value in state.items():
            endings = [_unnumbered(name) if fuzzy else name for name in names]
            ours = f".{_unnumbered(key) if fuzzy else key}"
            if value.ndim and any(ours.endswith(f".{ending}") for ending in endings):
                return len(value)
    raise MisfitError(f"The weights lack the last layer of {title}, {names[0]}.", 1)


def _head_renamed(state: dict[str, Tensor], wanted: State) -> dict[str, Tensor]:
    """Rename the last layer's keys in the loaded state dict, `state`, to those the model expects.

    For example, the last layer may have been trained as `fc = Sequential(Dropout, Linear)`. Its key
    `fc.1.weight` is then renamed to `fc.weight`. The reverse also works. `wanted` is the model's
    own state dict, which supplies the expected keys.
    """
    last = next(reversed(list(wanted)), "").rpartition(".")[0]
    keys = [key for key in (f"{last}.weight", f"{last}.bias") if key in wanted]
    stems = {_unnumbered(key): key for key in keys if key not in state}
    found = [key for key in state if key not in wanted and _unnumbered(key) in stems]
    if len(found) != len(stems):
        return state
    return {stems[_unnumbered(key)] if key in found else key: v for key, v in state.items()}


def _unnumbered(key: str) -> str:
    return re.sub(r"\.\d+\.(weight|bias)$", r".\1", key)


def _needed(keys: Sequence[str]) -> list[str]:
    return [key for key in keys if not any(part in key for part in _OPTIONAL)]
