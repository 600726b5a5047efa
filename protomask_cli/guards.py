"""Opening the guard that a command's options name."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from protomask_cli.plugins import load_plugins
from protomask_cli.recipes import shipped

if TYPE_CHECKING:
    from protomask.guard.core import Core


@dataclass
class GuardOptions:
    """A guard file, and what it does not hold.

    Args:
        guard: the guard file; by default the shipped CIFAR-10 one
        ckpt: the weights, for a guard that holds only their hash
        arch: their architecture, if the file does not say
        plugin: Python files or modules that register detectors
    """

    guard: str | None = None
    ckpt: str | None = None
    arch: str | None = None
    plugin: list[str] = field(default_factory=list)

    @property
    def path(self) -> Path:
        return Path(self.guard or shipped("checkpoints") / "cifar10_densenet40.guard").expanduser()

    def open(self) -> "Core":
        from protomask.guard.file import read_guard
        from protomask.models.checkpoints import load_classifier

        load_plugins(self.plugin)
        model = (
            load_classifier(Path(self.ckpt).expanduser(), self.arch).model if self.ckpt else None
        )
        guard = read_guard(self.path, model)
        guard.require_calibration()
        return guard
