"""The training state in a checkpoint file, and its migration from format versions 1 to 3."""

from typing import Any

from lightning_modules.metrics import EPOCH_SO_FAR

_BATCHES = "epoch_loop.batch_progress"


def is_within_epoch(checkpoint: dict[str, Any]) -> bool:
    return not checkpoint["loops"]["fit_loop"][_BATCHES]["is_last_batch"]


def migrate(checkpoint: dict[str, Any]) -> None:
    """Bring a checkpoint of format version 1 to 3 up to date, in place.

    Those versions hold no state of the scheduler or the loader, and count a stopped epoch as done.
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
    """Return the checkpoint with its weights kept, but set back to the start of its epoch."""
    migrate(checkpoint)
    loop = checkpoint["loops"]["fit_loop"]
    del loop[_BATCHES], loop["state_dict"]["combined_loader"]
    checkpoint.pop("ImageDataModule", None)  # It holds the loader's position too.
    return checkpoint | {EPOCH_SO_FAR: {}}
