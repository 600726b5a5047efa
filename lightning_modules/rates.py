"""Build the learning rate scheduler, and rebuild it when `hparams.lr` changes."""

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
    """Builds a module's learning rate scheduler, and rebuilds it if it becomes out of date.

    A scheduler fixes its initial learning rate and its number of steps when it is built. It becomes
    out of date if Lightning's `LearningRateFinder` then changes `hparams.lr`, or if the
    `BatchSizeFinder` changes the number of batches per epoch.

    Args:
        choice: The module's `scheduler` argument.
        settings: The module's training settings. Their `lr` reflects assignments to `hparams.lr`.
        is_lr_given: Whether the user passed a learning rate to the module's constructor.
    """

    def __init__(self, choice: Any, settings: Hyperparameters, is_lr_given: bool) -> None:
        #: The source is a schedule's name, or a function that builds a scheduler. The options are
        #: the other keys of Lightning's scheduler dict.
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
        #: The value of `hparams.lr` that the current scheduler is based on.
        self._running_lr = lr
        #: The learning rate for which the last scheduler was built, and the minimum and maximum
        #: rates of any cyclic schedulers in it.
        self._last_made: tuple[float, list[Any]] = lr, []

    def configure(
        self, module: LightningModule, optimizer: Optimizer, has_own_rate: bool
    ) -> dict[str, Any]:
        """Build the scheduler for a new optimiser, and return Lightning's scheduler dict.

        Set `has_own_rate` if the user's function built the optimiser with its own learning rate, as
        `partial(AdamW, lr=0.003)` does. That rate is then copied to `hparams.lr`.
        """
        trainer, settings = module.trainer, self._settings
        self._first_rates = [_rate_of(group) for group in optimizer.param_groups]
        # Read this now, before StochasticWeightAveraging adds an epoch to `max_epochs`.
        self._epochs = max(trainer.max_epochs or 0, 0)
        self._steps = trainer.max_steps if trainer.max_steps > 0 else math.inf

        # A value that the user or a learning rate finder has assigned to `hparams.lr` takes
        # priority, and replaces the optimiser's own rate.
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
        """At the start of training, bring the learning rate scheduler up to date and validate it.

        Lightning's `LearningRateFinder` and `BatchSizeFinder` may have changed the learning rate or
        the number of batches since the scheduler was built. The scheduler is then rebuilt.
        """
        trainer = module.trainer
        config = self._config_in(trainer)
        if config is None:
            return
        if cycles_in(config.scheduler) and _position_of(config.scheduler) < trainer.global_step:
            # The checkpoint's scheduler was stepped once an epoch, so its lengths are in epochs.
            self._remake(module, config, trainer.global_step)
        elif self._counts_batches() or callbacks_of(trainer, BatchSizeFinder):
            self._remake(module, config)
        self.follow(module)
        check_cycle_length(config.scheduler, trainer)
        if config.reduce_on_plateau and config.strict and self._has_default_monitor:
            check_default_monitor(trainer)

    def follow(self, module: LightningModule) -> None:
        """Rebuild the scheduler if `hparams.lr` has changed since the scheduler was built."""
        config = self._config_in(module.trainer)
        if config is not None and self._settings["lr"] != self._running_lr:
            self._remake(module, config)

    def load(self, checkpoint: Mapping[str, Any]) -> None:
        """Remember a checkpoint's learning rate, which is the default for the resumed run."""
        self._stored_lr = saved_settings(checkpoint).get("lr")

    def release(self) -> None:
        """Drop this object's reference to the scheduler, so that the optimiser can be freed."""
        self._scheduler = None

    def _resume(self, module: LightningModule, has_own_rate: bool, is_assigned: bool) -> None:
        """Use the checkpoint's learning rate for a resumed run, unless the user gave a new one."""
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
        """Return the Trainer's `LRSchedulerConfig` for the scheduler that this object built.

        Return None if something else, such as a callback, has replaced that scheduler.
        """
        configs = trainer.lr_scheduler_configs
        return next((config for config in configs if config.scheduler is self._scheduler), None)

    def _counts_batches(self) -> bool:
        """Return whether the schedule's length depends on the number of batches per epoch."""
        is_per_step = self.options.get("interval") == "step"
        return is_per_step and self._epochs > 0 and not callable(self.source)

    def _remake(
        self, module: LightningModule, config: LRSchedulerConfig, position: int | None = None
    ) -> None:
        """Rebuild the learning rate scheduler, and step it `position` times.

        By default, it is stepped as many times as the old one was.
        """
        optimizer = self._scheduler.optimizer
        if position is None:
            position = 0 if config.reduce_on_plateau else _position_of(self._scheduler)
        # The groups that a fine-tuning callback has added keep their rates.
        added_groups = optimizer.param_groups[len(self._first_rates) :]
        del optimizer.param_groups[len(self._first_rates) :]

        _set_initial_rates(optimizer, self._first_rates, self._settings["lr"])
        made = self._make(module, optimizer, module.trainer.num_training_batches)
        config.scheduler = made["scheduler"]
        check_cycle_length(config.scheduler, module.trainer)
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
        """Build a new scheduler, and return Lightning's scheduler dict for it.

        `batches` is the number of batches per epoch, or None if that is not known yet.
        """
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
        """Raise an error if the learning rate was changed to `lr`, but `scheduler` ignores that.

        This happens with a cyclic scheduler whose rates are hard-coded. For example, one built by
        `partial(OneCycleLR, max_lr=0.1, total_steps=100)` always peaks at 0.1.
        """
        cycles = cycles_in(scheduler)
        bounds = [(list(cycle.base_lrs), getattr(cycle, "max_lrs", None)) for cycle in cycles]
        last_lr, last_bounds = self._last_made
        # The new `lr` was ignored if the rebuilt scheduler has the same minimum and maximum
        # learning rates as the previous one.
        if cycles and lr != last_lr and bounds == last_bounds:
            raise InputError(
                f"The learning rate has been changed to {lr:.3g}, but {type(cycles[0]).__name__} "
                "sets its own rates and would ignore it. In the scheduler's function, take max_lr "
                "from optimizer.param_groups[0]['lr']."
            )
        self._last_made = lr, bounds


def _rate_of(group: Mapping[str, Any]) -> float:
    """Return a parameter group's learning rate, or 0 if the optimiser does not use one."""
    return float(group.get("lr") or 0)


def _set_initial_rates(optimizer: Optimizer, first_rates: list[float], lr: float) -> None:
    """Set the first parameter group's learning rate to `lr`, and scale the others in proportion.

    `first_rates` holds the groups' original learning rates. For example, if they are `[0.1, 0.01]`
    and `lr` is 0.5, the new learning rates are `[0.5, 0.05]`.
    """
    reference = first_rates[0]
    for group, rate in zip(optimizer.param_groups, first_rates, strict=True):
        share = rate / reference if reference else 1.0
        group["lr"] = share * lr
        group.pop("initial_lr", None)
    optimizer.defaults["lr"] = lr


def _position_of(scheduler: Any) -> int:
    """Return the number of times that a learning rate scheduler has been stepped.

    A `ChainedScheduler` keeps no count, so the count of its first inner scheduler is used.
    """
    counting = [part for part in parts_of(scheduler) if hasattr(part, "last_epoch")]
    return counting[0].last_epoch if counting else 0


def _skip_finders(trainer: Trainer) -> bool:
    """Stop Lightning's finder callbacks from restarting a resumed run at its first epoch.

    Remove a `LearningRateFinder` from the Trainer, and raise an error for a `BatchSizeFinder`.
    Return whether the Trainer had a `LearningRateFinder`.
    """
    # A subclass of either finder may override `on_fit_start` to search at another time. Such a
    # callback stays in the Trainer.
    for size_finder in callbacks_of(trainer, BatchSizeFinder):
        if type(size_finder).on_fit_start is BatchSizeFinder.on_fit_start:
            raise InputError(
                "With BatchSizeFinder, a resumed run would start again at its first epoch. "
                "Remove the callback, and give the batch size that it found."
            )
    finders = callbacks_of(trainer, LearningRateFinder)
    # Like `BatchSizeFinder`, this finder searches at the start of `fit`. That search makes
    # Lightning discard the checkpoint's epoch and optimiser state.
    for finder in finders:
        if type(finder).on_fit_start is LearningRateFinder.on_fit_start:
            trainer.callbacks.remove(finder)  # type: ignore[attr-defined]
    return bool(finders)
