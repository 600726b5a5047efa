"""Making a run's scheduler, and keeping it on the learning rate that `hparams.lr` records."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import BatchSizeFinder, LearningRateFinder
from lightning.pytorch.utilities.types import LRSchedulerConfig
from torch.optim import Optimizer

from lightning_modules.averaging import callbacks_of
from lightning_modules.hyperparameters import Hyperparameters, saved_settings
from lightning_modules.pace import (
    as_config,
    check_cycle_length,
    check_default_monitor,
    cycles_in,
    optimizer_steps,
    paced,
    parts_of,
    source_and_options,
)
from lightning_modules.schedule import Schedule
from protomask.errors import InputError


class RatePlan:
    """Makes a module's scheduler, and makes it again when what it was made from has changed.

    A scheduler reads the optimiser's rate only once. Lightning's finders change `hparams.lr` and
    the number of batches after that.

    Args:
        choice: The module's `scheduler` argument.
        settings: The module's settings, whose `lr` follows an assignment to `hparams.lr`.
        is_lr_given: Whether the user chose the rate.
    """

    def __init__(self, choice: Any, settings: Hyperparameters, is_lr_given: bool) -> None:
        #: The name of a schedule or a function of the optimiser, and the other keys of its dict.
        self.source, self.options = source_and_options(choice)
        self._settings = settings
        lr: float = settings["lr"]
        self._has_default_monitor = False
        #: The `hparams.lr` of the checkpoint that was loaded last.
        self._stored_lr: float | None = None
        #: `hparams.lr` differs from this once a finder or the user has assigned to it.
        self._unassigned_lr = lr
        self._is_lr_given = is_lr_given
        self._scheduler: Any = None
        #: The `hparams.lr` that the scheduler's state stands for.
        self._running_lr = lr
        #: The `hparams.lr` that the last scheduler was made for, and the bounds of its cycles.
        self._last_made: tuple[float, list[Any]] = lr, []

    def configure(
        self, module: LightningModule, optimizer: Optimizer, has_own_rate: bool
    ) -> dict[str, Any]:
        """Return Lightning's dict for the scheduler of a new optimiser.

        An optimiser that comes from the user's function `has_own_rate`. `hparams.lr` then records
        that rate, unless something has been assigned to it.
        """
        trainer, settings = module.trainer, self._settings
        self._first_rates = [_rate_of(group) for group in optimizer.param_groups]
        # StochasticWeightAveraging adds an epoch later, which is no part of the schedule.
        self._epochs = max(trainer.max_epochs or 0, 0)
        self._steps = trainer.max_steps if trainer.max_steps > 0 else math.inf

        is_assigned = settings["lr"] != self._unassigned_lr
        if has_own_rate and not is_assigned:
            settings["lr"] = self._unassigned_lr = self._first_rates[0]
        self._running_lr = settings["lr"]
        if trainer.ckpt_path:
            self._resume(module, has_own_rate, is_assigned)
        if settings["lr"] != self._first_rates[0]:
            _set_initial_rates(optimizer, self._first_rates, settings["lr"])
        return self._make(module, optimizer, batches=None)

    def start(self, module: LightningModule) -> None:
        """Fit the scheduler to the run, now that the finders have run and the loader is known."""
        trainer = module.trainer
        config = self._config_in(trainer)
        if config is None:
            return
        if self._counts_batches() or callbacks_of(trainer, BatchSizeFinder):
            self._remake(module, config)
        self.follow(module)
        check_cycle_length(config.scheduler, trainer)
        if config.reduce_on_plateau and config.strict and self._has_default_monitor:
            check_default_monitor(trainer)

    def follow(self, module: LightningModule) -> None:
        """Make the scheduler again if `hparams.lr` has changed."""
        config = self._config_in(module.trainer)
        if config is not None and self._settings["lr"] != self._running_lr:
            self._remake(module, config)

    def load(self, checkpoint: Mapping[str, Any]) -> None:
        """Note the checkpoint's rate, which a resumed run keeps unless it is given another."""
        self._stored_lr = saved_settings(checkpoint).get("lr")

    def release(self) -> None:
        """Drop the scheduler, so that the module does not keep the optimiser's state alive."""
        self._scheduler = None

    def _resume(self, module: LightningModule, has_own_rate: bool, is_assigned: bool) -> None:
        """Take the checkpoint's rate, unless the user has given one for the resumed run."""
        had_finder = _skip_finders(module.trainer)
        if self._stored_lr is None:
            return
        # PyTorch's schedulers restore their rates from the checkpoint, and ours does not.
        restores_rates = callable(self.source)
        is_given = not restores_rates if has_own_rate else self._is_lr_given
        if had_finder or not (is_given or is_assigned):
            self._settings["lr"] = self._unassigned_lr = self._stored_lr
        self._running_lr = self._stored_lr if restores_rates else self._settings["lr"]

    def _config_in(self, trainer: Trainer) -> LRSchedulerConfig | None:
        """Return the Trainer's entry for our scheduler, unless something has replaced it."""
        configs = trainer.lr_scheduler_configs
        return next((config for config in configs if config.scheduler is self._scheduler), None)

    def _counts_batches(self) -> bool:
        """Return whether a named schedule's length depends on the number of batches."""
        is_per_step = self.options.get("interval") == "step"
        return is_per_step and self._epochs > 0 and not callable(self.source)

    def _remake(self, module: LightningModule, config: LRSchedulerConfig) -> None:
        """Replace the scheduler with a new one, at the same position in the run."""
        optimizer = self._scheduler.optimizer
        position = 0 if config.reduce_on_plateau else _position_of(self._scheduler)
        # The groups that a fine-tuning callback has added keep their rates.
        added_groups = optimizer.param_groups[len(self._first_rates) :]
        del optimizer.param_groups[len(self._first_rates) :]

        _set_initial_rates(optimizer, self._first_rates, self._settings["lr"])
        made = self._make(module, optimizer, module.trainer.num_training_batches)
        config.scheduler = made["scheduler"]
        with warnings.catch_warnings():
            # After a resume, PyTorch cannot know that the optimiser has taken these steps.
            warnings.filterwarnings("ignore", r"Detected call of `lr_scheduler\.step\(\)` before")
            for _ in range(position):
                self._scheduler.step()
        optimizer.param_groups.extend(added_groups)
        self._running_lr = self._settings["lr"]

    def _make(
        self, module: LightningModule, optimizer: Optimizer, batches: float | None
    ) -> dict[str, Any]:
        """Return Lightning's dict for a new scheduler. `batches` is an epoch's length, if known."""
        if callable(self.source):
            made = self.source(optimizer)
        else:
            made = self._named_schedule(module, optimizer, batches)
        self._has_default_monitor = (as_config(made) | self.options).get("monitor") is None
        config = paced(made, self.options, module.trainer)
        self._check_uses_rate(config["scheduler"], self._settings["lr"])
        self._scheduler = config["scheduler"]
        return config

    def _named_schedule(
        self, module: LightningModule, optimizer: Optimizer, batches: float | None
    ) -> dict[str, Any]:
        interval = self.options.get("interval", "epoch" if self._epochs else "step")
        length = self._epochs or self._steps
        if interval == "epoch" and not self._epochs:
            raise InputError(
                f"The schedule {self.source} cannot step once an epoch, because the Trainer has no "
                "max_epochs. Give max_epochs, or use 'interval': 'step'."
            )
        if self._counts_batches() and batches is not None:
            if math.isinf(batches):
                raise InputError(
                    f"The schedule {self.source} cannot step each batch, because the training "
                    "loader has no length. Give the Trainer max_steps in place of max_epochs."
                )
            length = optimizer_steps(module.trainer, self._epochs, batches)
        schedule = Schedule(optimizer, self.source, length, self._settings["milestones"])
        return {"scheduler": schedule, "interval": interval}

    def _check_uses_rate(self, scheduler: Any, lr: float) -> None:
        """Refuse a cycle whose bounds have stayed the same although `hparams.lr` has changed."""
        cycles = cycles_in(scheduler)
        bounds = [(list(cycle.base_lrs), getattr(cycle, "max_lrs", None)) for cycle in cycles]
        last_lr, last_bounds = self._last_made
        if cycles and lr != last_lr and bounds == last_bounds:
            raise InputError(
                f"The learning rate has been changed to {lr:.3g}, but {type(cycles[0]).__name__} "
                "sets its own rates and would ignore it. In the scheduler's function, take max_lr "
                "from optimizer.param_groups[0]['lr']."
            )
        self._last_made = lr, bounds


def _rate_of(group: Mapping[str, Any]) -> float:
    """Return a parameter group's rate, or 0 if it has none, as under a self-tuning optimiser."""
    return float(group.get("lr") or 0)


def _set_initial_rates(optimizer: Optimizer, first_rates: list[float], lr: float) -> None:
    """Give the first parameter group the rate `lr`, and keep the others in proportion to it."""
    reference = first_rates[0]
    for group, rate in zip(optimizer.param_groups, first_rates, strict=True):
        share = rate / reference if reference else 1.0
        group["lr"] = share * lr
        group.pop("initial_lr", None)
    optimizer.defaults["lr"] = lr


def _position_of(scheduler: Any) -> int:
    """Return how often a scheduler has stepped. In a ChainedScheduler, only the parts count."""
    counting = [part for part in parts_of(scheduler) if hasattr(part, "last_epoch")]
    return counting[0].last_epoch if counting else 0


def _skip_finders(trainer: Trainer) -> bool:
    """Keep the finders from searching again on a resume, and return whether there was one.

    A search at the start of `fit` makes Lightning forget the checkpoint's epoch and optimiser, so
    the run would start again. A subclass that searches at another time is left alone.
    """
    for size_finder in callbacks_of(trainer, BatchSizeFinder):
        if type(size_finder).on_fit_start is BatchSizeFinder.on_fit_start:
            raise InputError(
                "With BatchSizeFinder, a resumed run would start again at its first epoch. "
                "Remove the callback, and give the batch size that it found."
            )
    finders = callbacks_of(trainer, LearningRateFinder)
    for finder in finders:
        if type(finder).on_fit_start is LearningRateFinder.on_fit_start:
            trainer.callbacks.remove(finder)  # type: ignore[attr-defined]
    return bool(finders)
