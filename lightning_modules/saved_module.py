"""Reading a checkpoint of any format into the parts from which a `ClassifierModule` is built."""

import copy
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import nn

from lightning_modules.hyperparameters import FUNCTION
from lightning_modules.metrics import EPOCH_SO_FAR
from protomask.models.loading.checkpoints import Classifier
from protomask.models.loading.overrides import open_classifier
from protomask.models.loading.state_dicts import load_exactly
from protomask.models.loading.weight_files import read_weight_file, weights_in


@dataclass(frozen=True)
class SavedModule:
    """What a file says about the module that is loaded from it."""

    path: Path
    content: dict[str, Any]
    #: The saved hyperparameters. Only a file that a `ClassifierModule` wrote has any.
    hyperparameters: dict[str, Any]
    #: The arguments for the module's constructor.
    arguments: dict[str, Any]
    #: The network that the file describes, with its weights, unless the user brings a network.
    classifier: Classifier | None

    def describe(self, module: Any) -> None:
        """Give a new module what the file knows of it, so that its hooks can read that."""
        for name, value in self.hyperparameters.items():
            # A subclass may have saved the loaded network in place of its name.
            if name not in module.hparams or (name == "model" and callable(module.hparams[name])):
                module.hparams[name] = value
        if self.classifier:
            module.spec = self.classifier.spec
            module.outliers = self.classifier.outliers

    def load_weights(self, module: nn.Module, network: nn.Module, strict: bool) -> None:
        """Load the file's weights into the new `module`, or into the `network` inside it."""
        if self.hyperparameters:
            state = self.content["state_dict"]
            if self.arguments.get("loss") == FUNCTION:
                state = _without_lost_loss(state, module)
            module.load_state_dict(state, strict)
        elif self.classifier is None:
            weights = weights_in(self.content, self.path)
            load_exactly(network, weights, str(self.path), "that model")


def read_saved_module(path: Path, kind: type, given: Mapping[str, Any]) -> SavedModule:
    """Read a file for a module of this `kind`. The `given` arguments replace the saved ones."""
    content = read_weight_file(path)
    is_ours = EPOCH_SO_FAR in content  # Only a ClassifierModule writes this entry.
    saved = content.get("hyper_parameters", {}) if is_ours else {}
    arguments = {name: value for name, value in saved.items() if _accepts(kind, name)}
    arguments.update(given)

    classifier = None
    if _accepts(kind, "model") and not isinstance(arguments.get("model"), nn.Module):
        classifier = open_classifier(
            path, given.get("model"), transform=given.get("transform"), classes=given.get("classes")
        )
        arguments["model"] = classifier.model
    return SavedModule(path, content, saved, arguments, classifier)


def _without_lost_loss(state: dict[str, Any], module: nn.Module) -> dict[str, Any]:
    """Leave out the weights of a loss that was not given again. The module then cannot train."""
    children = dict(module.named_children())
    lost = tuple(f"{name}." for name in ("_loss", "criterion") if name not in children)
    kept = copy.copy(state)  # A copy keeps the versions of the layers, which are an attribute.
    for key in state:
        if key.startswith(lost):
            del kept[key]
    return kept


def _accepts(kind: type, name: str) -> bool:
    """Tell whether a class's constructor takes this keyword. A subclass may take fewer."""
    parameters = inspect.signature(kind).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return takes_any or name in parameters
