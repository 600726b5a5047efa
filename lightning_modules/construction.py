"""Recording how a module was made, and finishing it after its subclass's constructor."""

import inspect
from abc import ABCMeta
from collections.abc import Mapping, Sequence
from typing import Any

from lightning import LightningModule
from torch import nn

from lightning_modules.constructor_call import ConstructorCall


class FinishedAfterInit(ABCMeta):
    """A metaclass that calls an instance's `__post_init__` after the outermost `__init__`.

    A base class's `__init__` is too early for hooks that read what a subclass sets. Lightning's
    `setup` is too late: by then, the averaging callbacks have copied the module's parameters.
    """

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        instance = unfinished(cls, args, kwargs)
        instance.__post_init__()
        return instance

    @property
    def __signature__(cls) -> inspect.Signature:
        """The constructor's signature, which `__call__` would otherwise hide from `inspect`."""
        signature = inspect.signature(cls.__init__)  # type: ignore[misc]
        _, *parameters = signature.parameters.values()
        return signature.replace(parameters=parameters)


class RecordedModule(LightningModule, metaclass=FinishedAfterInit):
    """A LightningModule that knows the call that made it."""

    _call: ConstructorCall
    #: The arguments that a loaded module can do without. `ConstructorCall.finish` describes them.
    _stand_ins: Mapping[str, tuple[Any, Any]] = {}
    _ignored_arguments: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self._call.watch(self.hparams)

    def keep_call(self, call: ConstructorCall) -> None:
        """Keep the call that has made this module. `unfinished` hands it over."""
        call.finish(self._stand_ins, self._ignored_arguments)
        self._call = call
        self._stand_ins = {}

    def remove_ignored_hparams(self, ignore_list: list[str]) -> None:
        """Keep what `save_hyperparameters` is told to ignore out of the recorded call too."""
        super().remove_ignored_hparams(ignore_list)
        self._ignored_arguments += tuple(ignore_list)


def unfinished(kind: type, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """Return a new `RecordedModule` whose `__post_init__` has not yet been called."""
    call = ConstructorCall(kind, args, kwargs)
    module = type.__call__(kind, *args, **kwargs)
    module.keep_call(call)
    return module


def put_first(module: nn.Module, *names: str) -> None:
    """Move these children ahead of the others.

    A checkpoint holds the optimiser's state by the position of each parameter, so the order of the
    children must not depend on when they were made.
    """
    children = module._modules
    for name in [name for name in children if name not in names]:
        children[name] = children.pop(name)
