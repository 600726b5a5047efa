"""Record a module's constructor arguments, and finish its setup after a subclass's `__init__`."""

import inspect
from abc import ABCMeta
from collections.abc import Mapping, Sequence
from typing import Any

from lightning import LightningModule
from torch import nn

from lightning_modules.constructor_call import ConstructorCall


class FinishedAfterInit(ABCMeta):
    """A metaclass that calls an object's `__post_init__` after its outermost `__init__` returns.

    A base class can use `__post_init__` to call methods that a subclass overrides, such as
    `configure_loss`. Calling them from the base class's `__init__` would be too early, because the
    subclass may not have set its own attributes yet.
    """

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        instance = unfinished(cls, args, kwargs)
        # Lightning's `setup` hook would be too late for this. The weight-averaging callbacks copy
        # the module before `setup` runs, so their copy would lack any parameters created there.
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
        """Finalise `call`, the record of this module's constructor arguments, and store it.

        Call this method after the constructor has returned.
        """
        call.finish(self._stand_ins, self._ignored_arguments)
        self._call = call
        self._stand_ins = {}

    def remove_ignored_hparams(self, ignore_list: list[str]) -> None:
        """Keep the arguments in `ignore_list` out of checkpoints.

        Lightning calls this for `save_hyperparameters(ignore=...)`, to remove them from `hparams`.
        This override also removes them from the module's own record of its constructor arguments.
        """
        super().remove_ignored_hparams(ignore_list)
        self._ignored_arguments += tuple(ignore_list)


def unfinished(kind: type, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """Create an instance of `kind`, a subclass of `RecordedModule`, but skip `__post_init__`.

    The caller can then adjust the instance, and must call `__post_init__` itself.
    """
    call = ConstructorCall(kind, args, kwargs)
    module = type.__call__(kind, *args, **kwargs)
    module.keep_call(call)
    return module


def put_first(module: nn.Module, *names: str) -> None:
    """Reorder a module's submodules so that the named ones come first.

    This keeps the order of the parameters the same, whichever submodule was created first. The
    order matters when training resumes, because PyTorch matches the saved optimiser state to the
    parameters by position.
    """
    children = module._modules
    for name in [name for name in children if name not in names]:
        children[name] = children.pop(name)
