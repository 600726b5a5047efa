"""Finishing a module after the constructor of its subclass has returned."""

import inspect
from abc import ABCMeta
from typing import Any

from torch import nn


class FinishedAfterInit(ABCMeta):
    """A metaclass that calls an instance's `__post_init__` after the outermost `__init__`.

    A base class's `__init__` is too early for hooks that read what a subclass sets. Lightning's
    `setup` is too late: by then, the averaging callbacks have copied the module's parameters.
    """

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        instance = super().__call__(*args, **kwargs)
        instance.__post_init__()
        return instance

    @property
    def __signature__(cls) -> inspect.Signature:
        """The constructor's signature, which `__call__` would otherwise hide from `inspect`."""
        signature = inspect.signature(cls.__init__)  # type: ignore[misc]
        _, *parameters = signature.parameters.values()
        return signature.replace(parameters=parameters)


def unfinished(kind: type, arguments: dict[str, Any]) -> Any:
    """Return a new instance whose `__post_init__` has not yet been called."""
    return type.__call__(kind, **arguments)


def put_first(module: nn.Module, *names: str) -> None:
    """Move these children ahead of the others.

    A checkpoint holds the optimiser's state by the position of each parameter, so the order of the
    children must not depend on when they were made.
    """
    children = module._modules
    for name in [name for name in children if name not in names]:
        children[name] = children.pop(name)
