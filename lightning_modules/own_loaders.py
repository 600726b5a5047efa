"""Read a user's loaders outside the Trainer's loops, without disturbing those loops."""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.fabric.utilities import move_data_to_device
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate

from protomask.data.streams import images_and_labels
from protomask.errors import InputError
from protomask.models.passes import evaluating

_BATCH_HOOKS = ("on_before_batch_transfer", "on_after_batch_transfer")


def with_own_workers(source: Any) -> Any:
    """Return a copy of a loader that has persistent workers. Return any other source unchanged.

    Such a loader has only one iterator. If the Trainer were using it too, reading it in the middle
    of an epoch would end that epoch early.
    """
    if not (type(source) is DataLoader and source.persistent_workers):
        return source
    order: dict[str, Any] = {"batch_size": source.batch_size, "drop_last": source.drop_last}
    if source.batch_size is None and source.batch_sampler is not None:
        order = {"batch_sampler": source.batch_sampler}
    elif not isinstance(source.dataset, IterableDataset):
        order["sampler"] = source.sampler
    return DataLoader(
        source.dataset,
        **order,
        num_workers=source.num_workers,
        collate_fn=source.collate_fn,
        pin_memory=source.pin_memory,
        worker_init_fn=source.worker_init_fn,
        multiprocessing_context=source.multiprocessing_context,
        persistent_workers=True,
    )


@contextmanager
def keeping_random_state(loaders: Iterable[Any]) -> Iterator[None]:
    """A context manager that restores the global random generators, and those of the loaders.

    Iterating over a DataLoader draws from them, which would change the order of later batches.
    """
    states = {}
    for loader in loaders:
        batch_sampler = getattr(loader, "batch_sampler", None)
        samplers = getattr(loader, "sampler", None), getattr(batch_sampler, "sampler", None)
        for owner in (loader, *samplers):
            generator = getattr(owner, "generator", None)
            if isinstance(generator, torch.Generator):
                states[generator] = generator.get_state()
    try:
        with isolate_rng():
            yield
    finally:
        for generator, state in states.items():
            generator.set_state(state)


def refuse_preprocessing_hooks(
    trainer: Trainer, model: Any, loader: Any, has_transform: bool, advice: str = ""
) -> None:
    """Raise an error if Lightning's batch hooks would change the images of `loader` in validation.

    Detectors read their loaders directly, so they would see images that the model never gets. A
    hook that only augments the training batches is harmless.

    Args:
        trainer: The Trainer, whose DataModule and LightningModule may have hooks.
        model: The classifier, which may be another LightningModule with hooks.
        loader: The source of the detectors' training images.
        has_transform: Whether the user has given a transform. It then takes the place of the hooks
            for images that are not floats.
        advice: A last sentence for the error message.
    """
    owners = [getattr(trainer, "datamodule", None), trainer.lightning_module]
    if isinstance(model, LightningModule) and model is not trainer.lightning_module:
        owners.append(model)
    hooks = [
        getattr(owner, name)
        for name in _BATCH_HOOKS
        for owner in owners
        if is_overridden(name, owner)
    ]
    if not hooks:
        return

    with keeping_random_state([loader]), evaluating(trainer.lightning_module), validating(trainer):
        batch = _first_batch(loader)
        if batch is None:
            return
        before, _ = images_and_labels(batch)
        if has_transform and not (isinstance(before, Tensor) and before.is_floating_point()):
            return
        try:
            after, _ = images_and_labels(_through(hooks, batch, trainer.strategy.root_device))
        # The hooks are for batches of another form, such as dicts, and so not for this loader.
        except (TypeError, ValueError, LookupError):
            return
    if not _are_equal(before, after):
        names = " and ".join(hook.__qualname__ for hook in hooks)
        raise InputError(
            f"The images are changed by {names}, but detectors read their loaders without "
            "Lightning's hooks. Move that preprocessing into the model's forward(), or into the "
            "loaders. If it is augmentation, apply it only while trainer.training is true. "
            f"{advice}".rstrip()
        )


@torch.no_grad()
def _through(hooks: Iterable[Callable[..., Any]], batch: Any, device: torch.device) -> Any:
    """Return a copy of a batch as it is after Lightning's batch hooks."""
    batch = copy.deepcopy(batch)  # A hook may work in place.
    for hook in hooks:
        if hook.__name__ == "on_after_batch_transfer":
            batch = move_data_to_device(batch, device)
        batch = hook(batch, 0)
    return batch


def _first_batch(source: Any) -> Any:
    """Return the first batch of a loader or of a Dataset of tensors, or None for another source."""
    if isinstance(source, Dataset) and not isinstance(source, IterableDataset):
        item = source[0]
        image, _ = images_and_labels(item)
        return default_collate([item]) if isinstance(image, Tensor) else None
    return next(iter(source)) if _gives_batches(source) else None


def _gives_batches(source: Any) -> bool:
    """Return whether `source` is a loader or a list of batches, which can be read twice."""
    if isinstance(source, list):
        return bool(source) and isinstance(source[0], tuple | list | dict)
    is_other_source = isinstance(source, str | Dataset | Iterator) or hasattr(source, "shape")
    return isinstance(source, Iterable) and not is_other_source


@contextmanager
def validating(trainer: Trainer) -> Iterator[None]:
    """A context manager in which the Trainer tells the user's code that it is validating."""
    stage = trainer.state.stage
    trainer.validating = True
    try:
        yield
    finally:
        trainer.state.stage = stage


def _are_equal(before: Any, after: Any) -> bool:
    if not (isinstance(before, Tensor) and isinstance(after, Tensor)):
        return type(before) is type(after)
    # A change of memory format or of floating-point precision leaves the images as they are.
    has_same_kind = before.is_floating_point() == after.is_floating_point()
    return has_same_kind and torch.equal(before.to(after), after)
