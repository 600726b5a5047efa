"""A quiet Trainer, and a loader as a user would write it."""

import lightning
import torch
from torch.utils.data import DataLoader, TensorDataset

from tests.helpers import float_batches


def trainer(**options):
    quiet = dict(logger=False, enable_progress_bar=False, enable_model_summary=False)
    quiet["enable_checkpointing"] = "callbacks" in options
    return lightning.Trainer(accelerator="cpu", **quiet | options)


def loader(count, seed, size=16, side=8, **options):
    images, labels = float_batches(count, seed, size=count, side=side)[0]
    return DataLoader(TensorDataset(images, labels), size, **options)


def all_of(batches):
    return [torch.cat(column) for column in zip(*batches, strict=True)]
