"""Opening the guard that a command's options name."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from protomask_cli.options import PluginOptions
from protomask_cli.parsing import option
from protomask_cli.recipes import shipped

if TYPE_CHECKING:
    from protomask.guard.guard import Guard


@dataclass
class GuardOptions(PluginOptions):
    guard: str | None = option(None, "the guard file; by default the shipped CIFAR-10 one", "FILE")
    ckpt: str | None = option(None, "the weights, for a guard that holds only their hash", "FILE")
    arch: str | None = option(None, "their architecture, if the file does not say", "NAME")


def guard_path(options: GuardOptions) -> str:
    return options.guard or str(shipped("checkpoints") / "cifar10_densenet40.guard")


def open_guard(options: GuardOptions) -> "Guard":
    from protomask.detectors.specs import load_plugins
    from protomask.guard.file import load
    from protomask.models.checkpoints import load_classifier

    load_plugins(options.plugin)
    classifier = options.ckpt and load_classifier(Path(options.ckpt).expanduser(), options.arch)
    guard = load(guard_path(options), classifier.model if classifier else None)
    guard._require_calibration()
    return guard
