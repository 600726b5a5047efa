"""Rebuild an `OODModule` from its checkpoint."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from lightning_modules.classifier import ClassifierModule
from lightning_modules.constructor_call import accepts, saved_call
from lightning_modules.edits import check_edits_repeated
from lightning_modules.network import running_no_code_from
from lightning_modules.ood_checkpoint import BARE_PREFIX, WRAPPED_PREFIX, entry_of
from lightning_modules.saved_module import LOSS_CHILDREN
from protomask.errors import InputError, some
from protomask.models.backbones import OWN
from protomask.models.loading.checkpoints import stored_spec
from protomask.models.loading.state_dicts import build_loaded
from protomask.models.loading.weight_files import read_weight_file

_LOSS_PREFIXES = tuple(f"model.{child}." for child in LOSS_CHILDREN)


def loaded_module(kind: Any, path: Path, given: Mapping[str, Any], strict: bool) -> Any:
    """Load the checkpoint at `path` as an instance of `kind`, which is `OODModule` or a subclass.

    `given` holds the constructor arguments that the user passed, which replace the saved ones. A
    network that the user passed is never modified. If it does not already hold the checkpoint's
    weights, the network is copied, and the checkpoint is loaded into the copy.
    """
    checkpoint = read_weight_file(path)
    hparams = checkpoint.get("hyper_parameters", {})
    call = saved_call(checkpoint, kind, entry_of(checkpoint)["arguments"], hparams)
    if call.is_exact:
        passes_model_on = "model" in call.values and call.values["model"] is None
    else:
        passes_model_on = accepts(kind, "model")

    state = checkpoint["state_dict"]
    for name, value in given.items():
        would_change = isinstance(value, nn.Module) and not _has_saved_weights(value, state)
        call.values[name] = copy.deepcopy(value) if would_change else value
    if passes_model_on:
        model = call.values["model"] if "model" in given else _rebuilt_network(checkpoint, path)
        call.values["model"] = _as_described(model, checkpoint, path)

    args, kwargs = call.arguments(path)
    with running_no_code_from(call.from_file(given)):
        module = kind(*args, **kwargs)
    is_wrapped = isinstance(module.model, ClassifierModule)
    network = module.model.model if is_wrapped else module.model
    overrides_forward = is_wrapped and module.model.overrides_forward()
    check_edits_repeated(checkpoint, path, network, overrides_forward, is_network_given=True)
    # A rebuilt classifier lacks any weights that a subclass has added beside the network.
    is_rebuilt = passes_model_on and "model" not in given
    _load_weights(module, state, path, strict and not is_rebuilt)
    module.on_load_checkpoint(checkpoint)
    return module


def _rebuilt_network(checkpoint: Mapping[str, Any], path: Path) -> nn.Module:
    """Build the network that a checkpoint describes, with its weights."""
    spec = stored_spec(checkpoint, path)
    if spec is None or spec.arch == OWN:
        raise InputError(
            f"{path} holds the weights of your own network, but not its code. Give that network "
            "again, as in load_from_checkpoint(path, model=MyNetwork())."
        )
    weights = {
        key.removeprefix(WRAPPED_PREFIX): tensor
        for key, tensor in checkpoint["state_dict"].items()
        if key.startswith(WRAPPED_PREFIX)
    }
    return build_loaded(spec, weights, str(path))


def _as_described(model: Any, checkpoint: Mapping[str, Any], path: Path) -> Any:
    """Wrap a plain network in a `ClassifierModule` with a checkpoint's preprocessing and classes.

    If `model` is not a plain network (it may be a path, or a `ClassifierModule` already), or if the
    checkpoint does not record those details, return `model` unchanged.
    """
    spec = stored_spec(checkpoint, path)
    if spec is None or isinstance(model, ClassifierModule) or not isinstance(model, nn.Module):
        return model
    classifier = ClassifierModule(model)
    classifier.spec = spec
    classifier.outliers = checkpoint["protomask"].get("outliers")
    return classifier


def _has_saved_weights(model: nn.Module, state: Mapping[str, Any]) -> bool:
    """Return whether the model's weights already equal those in the saved state dict."""
    saved = _keyed_for(model, state)
    for key, tensor in model.state_dict(prefix=BARE_PREFIX).items():
        if not (isinstance(tensor, Tensor) and key in saved):
            return False
        if tensor.dtype != saved[key].dtype or not torch.equal(tensor.cpu(), saved[key]):
            return False
    return True


def _keyed_for(model: nn.Module, state: Mapping[str, Any]) -> dict[str, Any]:
    """Rename the keys of a saved state dict, so that it loads into `OODModule(model)`.

    The prefix of the keys depends on the type of `model`. It is `model.` for a plain `nn.Module`,
    and `model.model.` for a `ClassifierModule`. Renaming lets a checkpoint that was saved with one
    type be loaded with the other.
    """
    is_wrapped = isinstance(model, ClassifierModule)
    network: Any = model.model if is_wrapped else model
    keys = list(network.state_dict())
    new_prefix, other_prefix = (
        (WRAPPED_PREFIX, BARE_PREFIX) if is_wrapped else (BARE_PREFIX, WRAPPED_PREFIX)
    )

    def matches(prefix: str) -> int:
        return sum(prefix + key in state for key in keys)

    old_prefix = max(new_prefix, other_prefix, key=matches)
    return {
        new_prefix + key.removeprefix(old_prefix) if key.startswith(old_prefix) else key: value
        for key, value in state.items()
    }


def _load_weights(module: Any, state: Mapping[str, Any], path: Path, strict: bool) -> None:
    """Load a saved state dict into an `OODModule`, and raise an error if it does not match.

    The check for missing or extra keys skips the parameters of the classifier's loss function,
    because no detector uses them.
    """
    saved = _keyed_for(module.model, state)
    # Start from the module's own state dict, which carries the layers' version metadata.
    weights = module.state_dict()
    shared = [key for key in weights if key in saved]
    tensors = [key for key in shared if isinstance(saved[key], Tensor)]
    problems = {
        "of another shape": [key for key in tensors if saved[key].shape != weights[key].shape]
    }
    if strict:
        problems["missing"] = _outside_loss([key for key in weights if key not in saved])
        problems["unexpected"] = _outside_loss([key for key in saved if key not in weights])
    found = [f"{problem}: {some(keys, 3)}" for problem, keys in problems.items() if keys]
    if found:
        raise InputError(
            f"{path} does not fit that model. Weights {'; '.join(found)}. "
            "Give the model that it was saved with, as model=."
        )
    weights.update(saved)
    module.load_state_dict(weights, strict=False)


def _outside_loss(keys: list[str]) -> list[str]:
    return [key for key in keys if not key.startswith(_LOSS_PREFIXES)]
