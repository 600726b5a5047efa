"""Helpers that work with Lightning's weight-averaging callbacks through their public hooks."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging

from protomask.errors import InputError

_Kind = TypeVar("_Kind")


def callbacks_of(trainer: Trainer, kind: type[_Kind]) -> list[_Kind]:
    """Return the Trainer's callbacks that are instances of `kind`."""
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    return [callback for callback in callbacks if isinstance(callback, kind)]


@contextmanager
def weights_saved_at_epoch_end(trainer: Trainer, module: LightningModule) -> Iterator[None]:
    """Swap the module's weights for their running average, within the `with` block.

    The average comes from the Trainer's `WeightAveraging` callback, and is the same one that the
    checkpoint at the end of this epoch will hold. If there is no such callback, the weights stay as
    they are.
    """
    for averaging in callbacks_of(trainer, WeightAveraging):
        # This updates the average at most once an epoch, however often it is called.
        averaging.on_train_epoch_end(trainer, module)
        averaging.on_validation_epoch_start(trainer, module)
    try:
        yield
    finally:
        restore_raw_weights(trainer, module)


def restore_raw_weights(trainer: Trainer, module: LightningModule) -> None:
    """Put the module's unaveraged training weights back after a validation.

    Lightning's `WeightAveraging` callback swaps the averaged weights in when a validation starts.
    """
    for averaging in callbacks_of(trainer, WeightAveraging):
        averaging.on_validation_epoch_end(trainer, module)


def take_averaged_weights(trainer: Trainer, module: LightningModule) -> None:
    """Copy the averaged weights from the Trainer's averaging callbacks into the module.

    The callbacks normally do this when training ends. Lightning skips that hook when it resumes a
    run that has already finished, which would leave the unaveraged weights in the module.
    """
    for averaging in callbacks_of(trainer, WeightAveraging):
        averaging.on_train_end(trainer, module)
    for stochastic in callbacks_of(trainer, StochasticWeightAveraging):
        # With BatchNorm, the last epoch has already run on the averaged weights.
        if not stochastic.pl_module_contains_batch_norm(module):
            stochastic.on_train_end(trainer, module)


def resume_averaging(trainer: Trainer, module: LightningModule) -> None:
    """Restore the scheduler of `StochasticWeightAveraging` in a run that resumes mid-epoch.

    The callback installs its learning rate scheduler in `on_train_epoch_start`. Lightning skips
    that hook for a resumed epoch, so this function calls it. Otherwise the scheduler would be
    installed an epoch late, and would miss a step.
    """
    for stochastic in callbacks_of(trainer, StochasticWeightAveraging):
        if trainer.current_epoch <= stochastic.swa_end:
            stochastic.on_train_epoch_start(trainer, module)


def added_epochs(trainer: Trainer, module: LightningModule) -> int:
    """Return the number of epochs, 0 or 1, that `StochasticWeightAveraging` adds to the run.

    The callback adds one epoch to recompute the statistics if the model has BatchNorm layers.
    """
    callbacks = callbacks_of(trainer, StochasticWeightAveraging)
    return int(any(callback.pl_module_contains_batch_norm(module) for callback in callbacks))


def is_of_added_epoch(checkpoint: Mapping[str, Any]) -> bool:
    """Return whether a checkpoint was saved in the extra epoch of `StochasticWeightAveraging`.

    The callback adds a final epoch to recompute the BatchNorm statistics. Once averaging has begun,
    it updates the average in every epoch except that one. A checkpoint is therefore from the extra
    epoch if its last update of the average was in an earlier epoch.
    """
    for state in checkpoint.get("callbacks", {}).values():
        if "average_model_state" in state:
            return 0 <= state["latest_update_epoch"] < checkpoint["epoch"]
    return False


def check_frozen_batch_norm(trainer: Trainer, module: LightningModule) -> None:
    """Raise an error if `StochasticWeightAveraging` is used on a model with BatchNorm layers.

    Call this only if the module's BatchNorm layers are frozen. The callback erases their running
    statistics in order to recompute them, and frozen layers would be left with the erased values.
    """
    for stochastic in callbacks_of(trainer, StochasticWeightAveraging):
        if stochastic.pl_module_contains_batch_norm(module):
            raise InputError(
                "StochasticWeightAveraging erases BatchNorm's statistics to estimate them again, "
                "which frozen BatchNorm layers cannot do. Use WeightAveraging instead."
            )
