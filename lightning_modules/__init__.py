"""The LightningModules behind the commands, and the callback, which alone is public."""

from lightning_modules.callback import OODCallback

__all__ = ["OODCallback"]
