"""Arrays as class weights, one-hot labels, and pruning of a built-in network."""

import copy

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import ModelPruning
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_modules import ClassifierModule
from protomask import InputError
from tests.lightning_modules.plain import AS_PLAIN, Plain, assert_same, fitted, network
from tests.lightning_modules.trainers import all_of, loader

BATCHES = loader(24, 0, 8)


def test_class_weights_may_be_an_array():
    module = ClassifierModule(network(), class_weights=np.arange(1, 4), **AS_PLAIN)
    plain = Plain(network(), nn.CrossEntropyLoss(torch.arange(1.0, 4)))
    assert_same(fitted(module, BATCHES), fitted(plain, BATCHES))


@pytest.mark.parametrize("precision", ["32-true", "64-true"])
@pytest.mark.parametrize("dtype", [torch.long, torch.bool])
def test_one_hot_labels_train_as_class_numbers_do(dtype, precision):
    images, labels = all_of(BATCHES)
    one_hot = DataLoader(TensorDataset(images, F.one_hot(labels).to(dtype)), 8)
    ours = fitted(ClassifierModule(network(), **AS_PLAIN), one_hot, precision=precision)
    assert_same(ours, fitted(Plain(network()), BATCHES, precision=precision))


def test_other_rows_of_whole_numbers_are_refused():
    images, _ = all_of(BATCHES)
    rows = DataLoader(TensorDataset(images, torch.ones(24, 3, dtype=torch.long)), 8)
    with pytest.raises(InputError, match="not one-hot"):
        fitted(ClassifierModule(network()), rows)


@pytest.mark.parametrize("was_trained", [False, True])
def test_a_built_in_network_is_pruned_as_in_a_plain_module(was_trained):
    module = ClassifierModule("densenet", 3, depth=10, **AS_PLAIN)
    if was_trained:
        fitted(module, BATCHES, max_epochs=1)
    plain = Plain(copy.deepcopy(module.model).to(memory_format=torch.contiguous_format))

    def pruned(each):
        return fitted(each, BATCHES, callbacks=[ModelPruning("l1_unstructured", amount=0.2)])

    assert_same(pruned(module), pruned(plain))
    assert any((weight == 0).any() for weight in module.parameters() if weight.ndim == 4)
