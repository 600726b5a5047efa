"""The LightningModules behind the commands, and the callback, which alone is public."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lightning_modules.callback import OODCallback

__all__ = ["OODCallback"]


def __getattr__(name: str) -> Any:
    """Late, so that the commands that need no Lightning do not import it."""
    if name not in __all__:
        raise AttributeError(f"module 'lightning_modules' has no attribute '{name}'")
    from lightning_modules.callback import OODCallback

    return OODCallback
