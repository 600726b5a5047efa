"""Read a checkpoint of any supported format, and build a `ClassifierModule` from it."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from lightning_modules.construction import unfinished
from lightning_modules.constructor_call import SavedCall, accepts, has_our_constructor, saved_call
from lightning_modules.edits import check_edits_repeated, unedited_spec
from lightning_modules.hyperparameters import (
    FUNCTION,
    changed_settings,
    had_named_loss,
    saved_settings,
)
from lightning_modules.metrics import EPOCH_SO_FAR
from lightning_modules.network import running_no_code_from
from lightning_modules.plain_values import plain_items
from protomask.models import backbones
from protomask.models.loading.checkpoints import Classifier, buildable
from protomask.models.loading.overrides import open_classifier
from protomask.models.loading.state_dicts import load_exactly
from protomask.models.loading.weight_files import read_weight_file, weights_in

#: The names of the submodules in which a `ClassifierModule` keeps a loss that has parameters.
LOSS_CHILDREN = ("_loss", "criterion")


@dataclass(frozen=True)
class SavedModule:
    """The contents of a checkpoint file that are needed to rebuild a `ClassifierModule`."""

    path: Path
    content: dict[str, Any]
    #: The saved hyperparameters. Only a file that a `ClassifierModule` wrote has any.
    hyperparameters: dict[str, Any]
    #: The arguments for the module's constructor.
    call: SavedCall
    #: The constructor arguments that the user passed to `load_from_checkpoint`.
    given: Mapping[str, Any]
    #: The network that was rebuilt from the file, or None if the user or a subclass supplies it.
    classifier: Classifier | None

    def build(self, kind: type, strict: bool) -> Any:
        """Construct a module of the class `kind`, with the checkpoint's settings and weights."""
        with running_no_code_from(self.call.from_file(self.given)):
            module = unfinished(kind, *self.call.arguments(self.path))
        check_edits_repeated(
            self.content, self.path, module.model, module.overrides_forward(), "model" in self.given
        )
        self._describe(module)
        module.__post_init__()
        if self.call.is_exact:
            self._repeat_changes(module)
        module.on_load_checkpoint(self.content)
        self._load_weights(module, strict)
        # Its description includes any `classes` that the user passed, which replace the file's.
        if self.classifier:
            module.spec = self.classifier.spec
        return module

    def _describe(self, module: Any) -> None:
        """Copy the checkpoint's hyperparameters and `ModelSpec` onto the module being loaded.

        Call this before the module's `__post_init__`, which runs `configure_loss` and
        `configure_metrics`. Those two methods may read the copied values.
        """
        for name, value in plain_items(self.hyperparameters).items():
            # A subclass may have saved the loaded network in place of its name.
            if name not in module.hparams or (name == "model" and callable(module.hparams[name])):
                module.hparams[name] = value
        if self.classifier:
            module.spec = self.classifier.spec
            module.outliers = self.classifier.outliers
        else:
            module.outliers = self.content.get("protomask", {}).get("outliers")

    def _repeat_changes(self, module: Any) -> None:
        """Apply to a loaded module the changes that were made to `hparams` before it was saved.

        For example, if the module was built with `lr=0.1` and later had `hparams.lr` set to 0.01,
        the loaded module gets 0.01. An `lr=` passed to `load_from_checkpoint` takes priority.
        """
        for name, value in changed_settings(self.content).items():
            if name not in self.given:
                module.hparams[name] = value

    def _load_weights(self, module: Any, strict: bool) -> None:
        """Load the checkpoint's weights into `module`, a newly built `ClassifierModule`."""
        if self.hyperparameters:
            state = self.content["state_dict"]
            if self.call.values.get("loss") == FUNCTION:
                state = _without_lost_loss(state, module)
            module.load_state_dict(state, strict)
        elif self.classifier is None:
            weights = weights_in(self.content, self.path)
            load_exactly(module.model, weights, str(self.path), "that model")


def read_saved_module(path: Path, kind: type, given: Mapping[str, Any]) -> SavedModule:
    """Read the checkpoint at `path`, and return what is needed to build the class `kind`.

    `given` holds the user's constructor arguments, which replace the saved ones.
    """
    content = read_weight_file(path)
    is_ours = EPOCH_SO_FAR in content  # Only a ClassifierModule writes this entry.
    settings = saved_settings(content)
    saved = {**settings, **content.get("hyper_parameters", {})} if is_ours else {}
    call = saved_call(content, kind, settings if is_ours else {}, saved)
    if not had_named_loss(content) and _has_only_our_losses(kind):
        call.values["loss"] = FUNCTION  # A subclass has written the file, with a loss of its own.
    call.values.update(given)

    classifier = None
    if _needs_network(kind, call, settings):
        source = path if "model" in given else _unedited_network(content) or path
        classifier = open_classifier(
            source,
            given.get("model"),
            transform=given.get("transform"),
            classes=given.get("classes"),
        )
        call.values["model"] = classifier.model
    return SavedModule(path, content, saved, call, given, classifier)


def _unedited_network(content: Mapping[str, Any]) -> Classifier | None:
    """Build a checkpoint's network as it was before a user edited it, with random weights.

    A subclass's constructor can then repeat its edits. Return None if there were no edits.
    """
    spec = unedited_spec(content)
    if spec is None:
        return None
    with torch.random.fork_rng(devices=[]):
        network = backbones.build(buildable(spec, "It").arch, spec.outputs, spec.depth, spec.config)
    outliers = content["protomask"].get("outliers")
    return Classifier(network.eval(), spec, "a protomask checkpoint", outliers=outliers)


def _has_only_our_losses(kind: Any) -> bool:
    return has_our_constructor(kind) and kind.configure_loss.__module__ == kind.__init__.__module__


def _needs_network(kind: type, call: SavedCall, settings: Mapping[str, Any]) -> bool:
    """Return whether loading a checkpoint must build the network and pass it to `kind` as `model=`.

    `kind` is the LightningModule class that is being loaded. The answer is False if the user has
    passed a network, or if the constructor of `kind` builds the network itself.
    """
    model = call.values.get("model")
    if isinstance(model, nn.Module):
        return False
    if not call.is_exact:
        return accepts(kind, "model")
    if not isinstance(model, str):
        return "model" in call.lost
    # A subclass may interpret the model's name itself. A name with a colon is never passed on,
    # because it could refer to code.
    is_subclasss_name = "model" not in call.lost and model != settings.get("model")
    return ":" in model or not is_subclasss_name


def _without_lost_loss(state: dict[str, Any], module: nn.Module) -> dict[str, Any]:
    """Return a copy of a state dict without the loss's parameters, if `module` lacks that loss.

    A custom loss can have learned parameters, such as the class centres of a centre loss. If the
    user loads the checkpoint without passing that loss again, `module` has nowhere to put them.
    Dropping them lets the other weights load. The module can then predict, but not train.
    """
    children = dict(module.named_children())
    lost = tuple(f"{name}." for name in LOSS_CHILDREN if name not in children)
    kept = copy.copy(state)  # `copy.copy` keeps the layers' version metadata.
    for key in state:
        if key.startswith(lost):
            del kept[key]
    return kept
