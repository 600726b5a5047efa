"""Reading a checkpoint of any format into the parts from which a `ClassifierModule` is built."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import nn

from lightning_modules.construction import unfinished
from lightning_modules.constructor_call import SavedCall, accepts, has_our_constructor, saved_call
from lightning_modules.hyperparameters import (
    FUNCTION,
    changed_settings,
    had_named_loss,
    saved_settings,
)
from lightning_modules.metrics import EPOCH_SO_FAR
from lightning_modules.network import running_no_code_from
from lightning_modules.plain_values import plain_items
from protomask.models.loading.checkpoints import Classifier
from protomask.models.loading.overrides import open_classifier
from protomask.models.loading.state_dicts import load_exactly
from protomask.models.loading.weight_files import read_weight_file, weights_in

#: The children under which a `ClassifierModule` holds a loss that has weights.
LOSS_CHILDREN = ("_loss", "criterion")


@dataclass(frozen=True)
class SavedModule:
    """What a file says about the module that is loaded from it."""

    path: Path
    content: dict[str, Any]
    #: The saved hyperparameters. Only a file that a `ClassifierModule` wrote has any.
    hyperparameters: dict[str, Any]
    #: The arguments for the module's constructor.
    call: SavedCall
    #: Those of the arguments that the user has given.
    given: Mapping[str, Any]
    #: The network that the file describes, with its weights, unless the user brings a network.
    classifier: Classifier | None

    def build(self, kind: type, strict: bool) -> Any:
        """Return a module of this `kind`, with the file's settings and weights."""
        with running_no_code_from(self.call.from_file(self.given)):
            module = unfinished(kind, *self.call.arguments(self.path))
        self._describe(module)
        module.__post_init__()
        if self.call.is_exact:
            self._repeat_changes(module)
        module.on_load_checkpoint(self.content)
        self._load_weights(module, strict)
        if self.classifier:  # It has any `classes` that were given, which outrank the file's.
            module.spec = self.classifier.spec
        return module

    def _describe(self, module: Any) -> None:
        """Give a new module what the file knows of it, so that its hooks can read that."""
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
        """Assign what was assigned to the saved module, unless the user gives that argument."""
        for name, value in changed_settings(self.content).items():
            if name not in self.given:
                module.hparams[name] = value

    def _load_weights(self, module: Any, strict: bool) -> None:
        """Load the file's weights into the new `module`, or into the network inside it."""
        if self.hyperparameters:
            state = self.content["state_dict"]
            if self.call.values.get("loss") == FUNCTION:
                state = _without_lost_loss(state, module)
            module.load_state_dict(state, strict)
        elif self.classifier is None:
            weights = weights_in(self.content, self.path)
            load_exactly(module.model, weights, str(self.path), "that model")


def read_saved_module(path: Path, kind: type, given: Mapping[str, Any]) -> SavedModule:
    """Read a file for a module of this `kind`. The `given` arguments replace the saved ones."""
    content = read_weight_file(path)
    is_ours = EPOCH_SO_FAR in content  # Only a ClassifierModule writes this entry.
    saved = content.get("hyper_parameters", {}) if is_ours else {}
    call = saved_call(content, kind, saved_settings(content) if is_ours else {}, saved)
    if not had_named_loss(content) and _has_only_our_losses(kind):
        call.values["loss"] = FUNCTION  # A subclass has written the file, with a loss of its own.
    call.values.update(given)

    classifier = None
    if _needs_network(kind, call, saved_settings(content)):
        classifier = open_classifier(
            path, given.get("model"), transform=given.get("transform"), classes=given.get("classes")
        )
        call.values["model"] = classifier.model
    return SavedModule(path, content, saved, call, given, classifier)


def _has_only_our_losses(kind: Any) -> bool:
    return has_our_constructor(kind) and kind.configure_loss.__module__ == kind.__init__.__module__


def _needs_network(kind: type, call: SavedCall, settings: Mapping[str, Any]) -> bool:
    """Tell whether the constructor is to be given the network that the file describes."""
    model = call.values.get("model")
    if isinstance(model, nn.Module):
        return False
    if not call.is_exact:
        return accepts(kind, "model")
    if not isinstance(model, str):
        return "model" in call.lost
    # A subclass may give a name its own meaning. A name with a colon could point to code.
    is_subclasss_name = "model" not in call.lost and model != settings.get("model")
    return ":" in model or not is_subclasss_name


def _without_lost_loss(state: dict[str, Any], module: nn.Module) -> dict[str, Any]:
    """Leave out the weights of a loss that was not given again. The module then cannot train."""
    children = dict(module.named_children())
    lost = tuple(f"{name}." for name in LOSS_CHILDREN if name not in children)
    kept = copy.copy(state)  # A copy keeps the versions of the layers, which are an attribute.
    for key in state:
        if key.startswith(lost):
            del kept[key]
    return kept
