"""Read a user's loaders outside the Trainer's loops, without disturbing those loops."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.fabric.utilities import move_data_to_device
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset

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


def refuse_preprocessing_hooks(trainer: Trainer, module: Any, loader: Any) -> None:
    """Raise an error if Lightning's batch hooks would change the images of `loader` in validation.

    The hooks are those of `module` and of the Trainer's DataModule. Detectors read their loaders
    directly, so they would see images that the model never gets. A hook that only augments the
    training batches is harmless.
    """
    owners = [getattr(trainer, "datamodule", None)]
    if isinstance(module, LightningModule):
        owners.append(module)
    hooks = [
        getattr(owner, name)
        for name in _BATCH_HOOKS
        for owner in owners
        if is_overridden(name, owner)
    ]
    if not (hooks and _gives_batches(loader)):
        return

    with keeping_random_state([loader]), evaluating(module), _validating(trainer), torch.no_grad():
        batch = next(iter(loader))
        before, _ = images_and_labels(batch)
        batch = copy.deepcopy(batch)  # A hook may work in place.
        for hook in hooks:
            if hook.__name__ == "on_after_batch_transfer":
                batch = move_data_to_device(batch, trainer.strategy.root_device)
            batch = hook(batch, 0)
    after, _ = images_and_labels(batch)
    if not _are_equal(before, after):
        names = " and ".join(hook.__qualname__ for hook in hooks)
        raise InputError(
            f"The images are changed by {names}, but detectors read their loaders without "
            "Lightning's hooks. Move that preprocessing into the model's forward(), or into the "
            "loaders. If it is augmentation, apply it only while trainer.training is true."
        )


def _gives_batches(source: Any) -> bool:
    """Return whether `source` is a loader or a list of batches, which can be read twice."""
    if isinstance(source, list):
        return bool(source) and isinstance(source[0], tuple | list | dict)
    is_other_source = isinstance(source, str | Dataset | Iterator) or hasattr(source, "shape")
    return isinstance(source, Iterable) and not is_other_source


@contextmanager
def _validating(trainer: Trainer) -> Iterator[None]:
    """A context manager in which the Trainer tells the user's hooks that it is validating."""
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
