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
    """A context manager that temporarily replaces the module's weights with their running average.

    The average comes from the Trainer's `WeightAveraging` callback, and is what this epoch's
    checkpoint will hold. Without such a callback, the module is left unchanged.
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
    """Switch the module from its averaged weights back to the weights that are being trained.

    Call this only while the module holds the averaged weights, which Lightning's `WeightAveraging`
    callback puts into it for each validation.
    """
    for averaging in callbacks_of(trainer, WeightAveraging):
        averaging.on_validation_epoch_end(trainer, module)


def take_averaged_weights(trainer: Trainer, module: LightningModule) -> None:
    """Copy the averaged weights from the Trainer's weight-averaging callbacks into the module.

    The callbacks normally do this themselves, in `on_train_end`. If a resumed run has no steps left
    to train, Lightning skips `on_train_end`, and the module would keep its unaveraged weights.
    """
    for averaging in callbacks_of(trainer, WeightAveraging):
        averaging.on_train_end(trainer, module)
    for stochastic in callbacks_of(trainer, StochasticWeightAveraging):
        # With BatchNorm, the last epoch has already run on the averaged weights.
        if not stochastic.pl_module_contains_batch_norm(module):
            stochastic.on_train_end(trainer, module)


def resume_averaging(trainer: Trainer, module: LightningModule) -> None:
    """Make `StochasticWeightAveraging` install its scheduler when a run resumes mid-epoch.

    The callback normally installs its learning rate scheduler in `on_train_epoch_start`, but
    Lightning skips that hook when it resumes mid-epoch. Without this function, the scheduler would
    be installed an epoch late, and would miss a step.
    """
    for stochastic in callbacks_of(trainer, StochasticWeightAveraging):
        if trainer.current_epoch <= stochastic.swa_end:
            stochastic.on_train_epoch_start(trainer, module)


def added_epochs(trainer: Trainer, module: LightningModule) -> int:
    """Return the number of epochs, 0 or 1, that `StochasticWeightAveraging` adds to the run.

    If the model has BatchNorm layers, the callback adds one epoch to recompute their running
    statistics.
    """
    callbacks = callbacks_of(trainer, StochasticWeightAveraging)
    return int(any(callback.pl_module_contains_batch_norm(module) for callback in callbacks))


def is_of_added_epoch(checkpoint: Mapping[str, Any]) -> bool:
    """Return whether a checkpoint was saved in the extra epoch of `StochasticWeightAveraging`.

    That callback adds one epoch at the end of training, to recompute the BatchNorm statistics.
    """
    # Once averaging has begun, the callback updates the average in every epoch but the extra one.
    # So if the last update is older than the checkpoint's epoch, that epoch is the extra one.
    for state in checkpoint.get("callbacks", {}).values():
        if "average_model_state" in state:
            return 0 <= state["latest_update_epoch"] < checkpoint["epoch"]
    return False


def check_frozen_batch_norm(trainer: Trainer, module: LightningModule) -> None:
    """Check that `StochasticWeightAveraging` will not erase frozen BatchNorm statistics.

    Call this only for a module that freezes its BatchNorm layers. The callback resets the running
    statistics of every BatchNorm layer, and expects the layer to recompute them. A frozen layer
    cannot do that, so this combination raises an error.
    """
    for stochastic in callbacks_of(trainer, StochasticWeightAveraging):
        if stochastic.pl_module_contains_batch_norm(module):
            raise InputError(
                "StochasticWeightAveraging erases BatchNorm's statistics to estimate them again, "
                "which frozen BatchNorm layers cannot do. Use WeightAveraging instead."
            )
