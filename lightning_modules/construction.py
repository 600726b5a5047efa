"""Record a module's constructor arguments, and finish its setup after a subclass's `__init__`."""

import inspect
from abc import ABCMeta
from collections.abc import Mapping, Sequence
from typing import Any

from lightning import LightningModule
from torch import nn

from lightning_modules.constructor_call import ConstructorCall


class FinishedAfterInit(ABCMeta):
    """A metaclass that calls an instance's `__post_init__` after the outermost `__init__`.

    A base class cannot call overridable hooks from its own `__init__`, because they may read
    attributes that the subclass has not set yet. Lightning's `setup` hook is too late, because the
    weight-averaging callbacks have copied the module's parameters by then.
    """

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        instance = unfinished(cls, args, kwargs)
        instance.__post_init__()
        return instance

    @property
    def __signature__(cls) -> inspect.Signature:
        """The signature of the class's `__init__`, without `self`.

        Without this property, `inspect.signature` would report the metaclass's `__call__`.
        """
        signature = inspect.signature(cls.__init__)  # type: ignore[misc]
        _, *parameters = signature.parameters.values()
        return signature.replace(parameters=parameters)


class RecordedModule(LightningModule, metaclass=FinishedAfterInit):
    """A LightningModule that records its constructor's arguments, for saving in checkpoints."""

    _call: ConstructorCall
    #: The values to save in place of arguments that are objects. See `ConstructorCall.finish`.
    _stand_ins: Mapping[str, tuple[Any, Any]] = {}
    _ignored_arguments: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self._call.watch(self.hparams)

    def keep_call(self, call: ConstructorCall) -> None:
        """Store the record of the constructor's arguments, after the constructor has returned."""
        call.finish(self._stand_ins, self._ignored_arguments)
        self._call = call
        self._stand_ins = {}

    def remove_ignored_hparams(self, ignore_list: list[str]) -> None:
        """Remove the hyperparameters that are passed to `save_hyperparameters` as `ignore`.

        The same names are also left out of the constructor arguments that checkpoints store.
        """
        super().remove_ignored_hparams(ignore_list)
        self._ignored_arguments += tuple(ignore_list)


def unfinished(kind: type, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """Construct a `RecordedModule` of the class `kind`, without calling its `__post_init__`."""
    call = ConstructorCall(kind, args, kwargs)
    module = type.__call__(kind, *args, **kwargs)
    module.keep_call(call)
    return module


def put_first(module: nn.Module, *names: str) -> None:
    """Reorder a module's submodules so that the named ones come first.

    PyTorch saves the optimiser's state by the position of each parameter. The order of the
    submodules must therefore not depend on when they were created.
    """
    children = module._modules
    for name in [name for name in children if name not in names]:
        children[name] = children.pop(name)
