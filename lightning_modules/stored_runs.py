"""Read and edit the training progress in a checkpoint, and migrate older checkpoint formats."""

from typing import Any

from lightning_modules.metrics import EPOCH_SO_FAR

_BATCHES = "epoch_loop.batch_progress"


def is_within_epoch(checkpoint: dict[str, Any]) -> bool:
    return not checkpoint["loops"]["fit_loop"][_BATCHES]["is_last_batch"]


def migrate(checkpoint: dict[str, Any]) -> None:
    """Update a checkpoint dict of format version 1 to 3 to the current format, in place.

    Those versions did not save the state of the scheduler or the data loader. They also counted an
    interrupted epoch as finished.
    """
    version = checkpoint.get("protomask", {}).get("format_version", 4)
    if version > 3 or checkpoint.get("lr_schedulers") != []:
        return
    loop, epoch = checkpoint["loops"]["fit_loop"], checkpoint["epoch"]
    batch = loop[_BATCHES]["current"]["completed"]
    loop["state_dict"]["combined_loader"] = [{"epoch": epoch, "batch": batch}]
    checkpoint["lr_schedulers"] = [{"last_epoch": epoch + (not is_within_epoch(checkpoint))}]
    if is_within_epoch(checkpoint):
        for counts in loop["epoch_progress"].values():
            counts["processed"] = epoch


def without_unfinished_epoch(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Return a mid-epoch checkpoint dict, changed so that resuming restarts the unfinished epoch.

    The position within the epoch and the epoch's running metrics are cleared, but the weights are
    kept. `checkpoint` itself is partly modified, so do not use it afterwards.
    """
    migrate(checkpoint)
    loop = checkpoint["loops"]["fit_loop"]
    del loop[_BATCHES], loop["state_dict"]["combined_loader"]
    checkpoint.pop("ImageDataModule", None)  # It holds the loader's position too.
    return checkpoint | {EPOCH_SO_FAR: {}}
