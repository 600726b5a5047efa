"""Decide whether Lightning steps a learning rate scheduler per epoch or per optimiser step."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import GradientAccumulationScheduler
from torch.optim.lr_scheduler import CyclicLR, OneCycleLR, ReduceLROnPlateau

from lightning_modules.averaging import callbacks_of
from protomask.errors import InputError, check_counts, some, unknown

#: The keys of Lightning's dict for a scheduler.
_KEYS = ("scheduler", "interval", "frequency", "monitor", "strict", "name", "reduce_on_plateau")


def as_config(choice: Any) -> dict[str, Any]:
    """Convert `choice` to Lightning's scheduler dict, `{"scheduler": ..., "interval": ..., ...}`.

    If `choice` is already a dict, check its keys and values, and return a copy. Otherwise, return
    `{"scheduler": choice}`.
    """
    if not isinstance(choice, Mapping):
        return {"scheduler": choice}
    for key in choice:
        if key not in _KEYS:
            raise unknown("key of the scheduler's dict", key, _KEYS)
    if "scheduler" not in choice:
        raise InputError("The scheduler's dict needs the key 'scheduler'.")
    if choice.get("interval", "epoch") not in ("epoch", "step"):
        raise unknown("interval", choice["interval"], ("epoch", "step"))
    check_counts(1, frequency=choice.get("frequency"))
    return dict(choice)


def source_and_options(choice: Any) -> tuple[Any, dict[str, Any]]:
    """Split the `scheduler` argument of `ClassifierModule` into `(source, options)`.

    The source is a schedule's name, or a function that builds a scheduler. The options are the
    other keys of Lightning's scheduler dict, such as `interval`.
    """
    options = as_config(choice or "constant")
    source = options.pop("scheduler") or "constant"
    if not (callable(source) or isinstance(source, str)):
        raise InputError(
            "scheduler= takes a name or a function of the optimiser, such as "
            f"partial(StepLR, step_size=10), and not a {type(source).__name__}."
        )
    unused = sorted(options.keys() - {"interval", "name"})
    if isinstance(source, str) and unused:
        raise InputError(
            f"The schedule {source} takes only 'interval' and 'name'. Leave out: {some(unused)}."
        )
    return source, options


def optimizer_steps(trainer: Trainer, epochs: int, batches: float) -> int:
    """Return the total number of optimiser steps in `epochs` epochs of `batches` batches each.

    Unlike Lightning's own estimate, this takes a `GradientAccumulationScheduler` into account.
    """
    schedulers = callbacks_of(trainer, GradientAccumulationScheduler)
    if not schedulers:
        return epochs * math.ceil(batches / trainer.accumulate_grad_batches)
    factors = map(schedulers[-1].get_accumulate_grad_batches, range(epochs))
    return sum(math.ceil(batches / factor) for factor in factors)


def paced(made: Any, options: Mapping[str, Any], trainer: Trainer) -> dict[str, Any]:
    """Build Lightning's scheduler dict for a scheduler, and set how often the scheduler steps.

    `OneCycleLR` and `CyclicLR` are set to step after every optimiser step. `ReduceLROnPlateau` is
    set to step once for each new value of the metric that it monitors.

    Args:
        made: The newly built scheduler, or Lightning's dict for it.
        options: Further keys for the dict, which the user gave in the `scheduler` argument.
        trainer: The Trainer that will step the scheduler.
    """
    config = as_config(made)
    for key, value in options.items():
        if config.setdefault(key, value) != value:
            raise InputError(
                f"The scheduler's {key} is given as {value!r}, but its function returns "
                f"{config[key]!r}. Give it in one place."
            )
    if cycles := cycles_in(config["scheduler"]):
        _pace_cycle(config, type(cycles[0]).__name__)
    if config.get("reduce_on_plateau", isinstance(config["scheduler"], ReduceLROnPlateau)):
        _pace_plateau(config, trainer)
    return config


def parts_of(scheduler: Any) -> Iterator[Any]:
    """Yield a scheduler, and then any schedulers that are nested in it, as in a `SequentialLR`."""
    yield scheduler
    for inner in getattr(scheduler, "_schedulers", ()):  # PyTorch has no public name for them.
        yield from parts_of(inner)


def cycles_in(scheduler: Any) -> list[OneCycleLR | CyclicLR]:
    """List every `OneCycleLR` and `CyclicLR` in a scheduler, including the scheduler itself."""
    return [part for part in parts_of(scheduler) if isinstance(part, OneCycleLR | CyclicLR)]


def check_cycle_length(scheduler: Any, trainer: Trainer) -> None:
    """Raise an error if a `OneCycleLR` has fewer total steps than the training run will take."""
    if not isinstance(scheduler, OneCycleLR):
        return
    steps = trainer.estimated_stepping_batches
    epochs, batches = trainer.max_epochs or 0, trainer.num_training_batches
    if epochs > 0 and math.isfinite(batches):
        limit = trainer.max_steps if trainer.max_steps > 0 else math.inf
        steps = min(optimizer_steps(trainer, epochs, batches), limit)
    if scheduler.total_steps < steps < math.inf:
        raise InputError(
            f"OneCycleLR steps after each optimiser step. Its total_steps is "
            f"{scheduler.total_steps}, but this run takes {steps}. Give total_steps={steps}."
        )


def check_default_monitor(trainer: Trainer) -> None:
    """Raise an error if `val/loss`, which `ReduceLROnPlateau` monitors by default, is ambiguous.

    With several validation loaders, each logs its loss under its own name, such as
    `val/loss/dataloader_idx_0`. The error asks the user to choose one of those names.
    """
    count = len(trainer.num_val_batches)
    if count > 1:
        raise InputError(
            f"ReduceLROnPlateau follows val/loss by default, but each of the {count} validation "
            "loaders has its own. Choose one, as in "
            "scheduler={'scheduler': ..., 'monitor': 'val/loss/dataloader_idx_0'}."
        )


def _pace_cycle(config: dict[str, Any], name: str) -> None:
    interval = config.setdefault("interval", "step")
    if interval != "step" or config.get("frequency", 1) != 1:
        raise InputError(
            f"{name} must step after each optimiser step. Leave 'interval' and 'frequency' out of "
            "its dict, and give its lengths in steps."
        )


def _pace_plateau(config: dict[str, Any], trainer: Trainer) -> None:
    """Configure a `ReduceLROnPlateau` to step once for each new value of its monitored metric.

    If it stepped more often, it would mistake the repeated value for a plateau. `config` is
    Lightning's scheduler dict, and is changed in place.
    """
    if config.get("monitor") is None:
        if getattr(config["scheduler"], "mode", "min") != "min":
            raise InputError(
                "ReduceLROnPlateau with mode='max' cannot follow the default metric, val/loss. "
                "Name another, as in scheduler={'scheduler': ..., 'monitor': 'val/accuracy'}."
            )
        config["monitor"] = "val/loss"
    monitor = config["monitor"]
    if monitor.startswith("val/") and not trainer.enable_validation and config.get("strict", True):
        raise InputError(
            f"ReduceLROnPlateau follows {monitor}, but this run has no validation. Give a "
            "validation loader, or scheduler={'scheduler': ..., 'monitor': 'train/loss'}."
        )
    if not monitor.startswith(("val/", "ood/")):
        return

    interval = config.get("interval", "epoch")
    if interval == "epoch":
        period = trainer.check_val_every_n_epoch or 1
    elif isinstance(trainer.val_check_interval, int):
        period = trainer.val_check_interval
    else:
        raise InputError(
            f"ReduceLROnPlateau cannot step each batch, because {monitor} changes only at a "
            "validation. Use 'interval': 'epoch', or a whole number as val_check_interval."
        )
    if config.setdefault("frequency", period) % period:
        raise InputError(
            f"ReduceLROnPlateau would see the same {monitor} twice, because validation runs every "
            f"{period} {interval}s. Make its 'frequency' a multiple of {period}."
        )
