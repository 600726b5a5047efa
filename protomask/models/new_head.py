"""Fit a new classification head on frozen features, by class-balanced logistic regression."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from protomask.errors import InputError
from protomask.models.extraction.heads import HeadForm
from protomask.silence import quietly

#: Inverse strengths of the weight penalty, for features whose total variance is 1.
_STRENGTHS = (10.0, 100.0, 1000.0, 10_000.0)
_CHOOSING_ROWS = 5000


def fit_head(features: Tensor, labels: Tensor, seed: int = 0) -> tuple[Tensor, Tensor]:
    """Fit a class-balanced logistic regression on the features, and return `(weight, bias)`.

    The strength of the L2 penalty is chosen by cross-validation on the same data.
    """
    from sklearn.linear_model import LogisticRegression

    rows, targets = features.double().numpy(), labels.numpy()
    centre, scale = rows.mean(axis=0), max(np.sqrt(rows.var(axis=0).sum()), 1e-12)
    rows = (rows - centre) / scale
    model = LogisticRegression(class_weight="balanced", max_iter=500, tol=1e-5)
    with quietly():  # This hides warnings about slow convergence.
        model.set_params(C=_best_strength(model, rows, targets, seed)).fit(rows, targets)
    weight = model.coef_ / scale
    bias = model.intercept_ - weight @ centre
    if len(weight) == 1:  # For two classes, scikit-learn returns a single logit.
        weight, bias = np.concatenate([-weight, weight]) / 2, np.concatenate([-bias, bias]) / 2
    return torch.from_numpy(weight).float(), torch.from_numpy(bias).float()


def check_head_can_be_fitted(model: nn.Module, form: HeadForm, advice: str) -> None:
    """Raise an error, which ends with `advice`, unless `set_head` can write to the model's head."""
    layers: list[Any] = [model.get_submodule(name) for name in form.modules]
    if form.kind != "linear" or form.columns or any(layer.bias is None for layer in layers):
        raise InputError(
            "This model's head is not a linear layer with a bias, so it cannot be fitted on "
            f"frozen features. {advice}"
        )


@torch.no_grad()
def set_head(model: nn.Module, form: HeadForm, weight: Tensor, bias: Tensor) -> None:
    layers: list[Any] = [model.get_submodule(name) for name in form.modules]
    parts = weight.split([layer.weight.shape[1] for layer in layers], dim=1)
    for layer, part in zip(layers, parts, strict=True):
        layer.weight.copy_((part * len(layers) / form.scale).reshape(layer.weight.shape))
        layer.bias.copy_(bias / form.scale)


def _best_strength(model: Any, rows: np.ndarray, targets: np.ndarray, seed: int) -> float:
    from sklearn.model_selection import StratifiedKFold, cross_val_score

    chosen = np.random.default_rng(seed).permutation(len(rows))[:_CHOOSING_ROWS]
    chosen = chosen[np.bincount(targets[chosen])[targets[chosen]] >= 3]
    if len(np.unique(targets[chosen])) < 2:
        return _STRENGTHS[1]
    folds = StratifiedKFold(3, shuffle=True, random_state=seed)
    sample = rows[chosen], targets[chosen]
    scores = [
        cross_val_score(model.set_params(C=c), *sample, cv=folds, scoring="neg_log_loss").mean()
        for c in _STRENGTHS
    ]
    return _STRENGTHS[int(np.argmax(scores))]
