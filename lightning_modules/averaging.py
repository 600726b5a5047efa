"""Access to the weights that Lightning's averaging callbacks keep, through their public hooks."""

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
    """Give the module the weights that this epoch's checkpoint will hold, within the block."""
    for averaging in callbacks_of(trainer, WeightAveraging):
        # This updates the average at most once an epoch, however often it is called.
        averaging.on_train_epoch_end(trainer, module)
        averaging.on_validation_epoch_start(trainer, module)
    try:
        yield
    finally:
        restore_raw_weights(trainer, module)


def restore_raw_weights(trainer: Trainer, module: LightningModule) -> None:
    """Undo the swap by which a validation runs on the averaged weights."""
    for averaging in callbacks_of(trainer, WeightAveraging):
        averaging.on_validation_epoch_end(trainer, module)


def take_averaged_weights(trainer: Trainer, module: LightningModule) -> None:
    """Give the module the averaged weights that a run ends with.

    The callbacks do this when training ends. Lightning skips that hook when it resumes a run that
    has already finished, and so leaves the raw weights in the module.
    """
    for averaging in callbacks_of(trainer, WeightAveraging):
        averaging.on_train_end(trainer, module)
    for stochastic in callbacks_of(trainer, StochasticWeightAveraging):
        # With BatchNorm, the last epoch has already run on the averaged weights.
        if not stochastic.pl_module_contains_batch_norm(module):
            stochastic.on_train_end(trainer, module)


def resume_averaging(trainer: Trainer, module: LightningModule) -> None:
    """Give StochasticWeightAveraging its scheduler back, in a run that resumes within an epoch.

    The callback does that when an epoch starts, so the resumed epoch would not step the scheduler.
    """
    for stochastic in callbacks_of(trainer, StochasticWeightAveraging):
        if trainer.current_epoch <= stochastic.swa_end:
            stochastic.on_train_epoch_start(trainer, module)


def added_epochs(trainer: Trainer, module: LightningModule) -> int:
    """Return 1 if StochasticWeightAveraging adds an epoch for BatchNorm's statistics, or else 0."""
    callbacks = callbacks_of(trainer, StochasticWeightAveraging)
    return int(any(callback.pl_module_contains_batch_norm(module) for callback in callbacks))


def is_of_added_epoch(checkpoint: Mapping[str, Any]) -> bool:
    """Tell whether a checkpoint was saved in the epoch that StochasticWeightAveraging adds.

    Once the averaging has begun, that is the only epoch which does not update the average.
    """
    for state in checkpoint.get("callbacks", {}).values():
        if "average_model_state" in state:
            return 0 <= state["latest_update_epoch"] < checkpoint["epoch"]
    return False


def check_frozen_batch_norm(trainer: Trainer, module: LightningModule) -> None:
    """Refuse StochasticWeightAveraging, which would erase the frozen statistics."""
    for stochastic in callbacks_of(trainer, StochasticWeightAveraging):
        if stochastic.pl_module_contains_batch_norm(module):
            raise InputError(
                "StochasticWeightAveraging erases BatchNorm's statistics to estimate them again, "
                "which frozen BatchNorm layers cannot do. Use WeightAveraging instead."
            )
