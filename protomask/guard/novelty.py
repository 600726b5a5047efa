"""The `novelty` detector as a scikit-learn estimator on features."""

from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

from protomask.data.fingerprints import content_keys
from protomask.data.splits.groups import one_per_group
from protomask.data.splits.likeness import equal_pairs, linked, near_pairs
from protomask.detectors.fitting.gaussian_process import GaussianProcess
from protomask.errors import InputError, warn
from protomask.guard import conformal
from protomask.guard.junk import far_below

_FLOATS = (np.float64, np.float32)


class Novelty(OutlierMixin, BaseEstimator):
    """Tells rows of features that are unlike those it was fitted on.

    Args:
        tpr: The share of new, familiar rows that `predict` accepts.

    Attributes:
        offset_: The threshold, from the scores that the rows get when each is left out, along
            with its copies and near-copies.
        training_scores_: Those scores. A low one marks a row that does not belong.

    Examples:
        >>> novelty = protomask.Novelty().fit(protomask.embed("pets/train", "weights.ckpt"))
        >>> novelty.predict(protomask.embed("other", "weights.ckpt"))[:3].tolist()
        [-1, -1, -1]
    """

    def __init__(self, tpr: float = 0.95) -> None:
        self.tpr = tpr

    def fit(self, X: Any, y: Any = None, other: Any = None) -> Self:
        """Learn what is familiar.

        Args:
            X: N x D features.
            y: Their classes, if they have any.
            other: Features of what to reject. They never set the threshold. In a `Pipeline`,
                name them in its `transform_input`, so that they pass the same steps as `X`.

        Returns:
            This estimator.
        """
        conformal.check_request(self.tpr, None)
        given = validate_data(self, X, dtype=_FLOATS, ensure_min_samples=2)
        labels = np.zeros(len(given)) if y is None else np.ravel(np.asarray(y))
        check_consistent_length(given, labels)
        if -1 in labels.tolist():
            raise InputError("y marks outliers with -1. Give those rows as other=, not in X.")
        labels = np.unique(labels, return_inverse=True)[1]
        examples = given[:0]
        if other is not None and len(other):
            examples = validate_data(self, other, dtype=_FLOATS, reset=False)

        self.centre_, self.radius_ = _flat_geometry(given)
        rows, keys, count = self._embedded(given), _keys(given), len(given)
        groups = linked(count, equal_pairs(keys), near_pairs(rows, labels))
        groups = np.concatenate([groups, count + np.arange(len(examples))])
        self.process_ = GaussianProcess()
        left_out = self.process_.fit(
            rows, torch.tensor(labels), self._embedded(examples), torch.tensor(groups)
        )
        self.training_scores_ = left_out.scores[:count].double().numpy()
        self.left_out_ = dict(zip(keys, self.training_scores_.tolist(), strict=True))

        is_exact = left_out.is_exact.numpy()
        self.offset_ = self._threshold(left_out.scores[is_exact][one_per_group(groups[is_exact])])
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """One score a row of `X`, higher for familiar ones. A row of the fit is left out of it."""
        check_is_fitted(self)
        given = validate_data(self, X, dtype=_FLOATS, reset=False)
        scores = np.empty(len(given))
        for start in range(0, len(given), 1024):
            part = given[start : start + 1024]
            new = self.process_(self._embedded(part).double()).tolist()
            scores[start : start + 1024] = list(map(self.left_out_.get, _keys(part), new))
        return scores

    def decision_function(self, X: Any) -> np.ndarray:
        """The scores less the threshold: negative for rows to reject."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> np.ndarray:
        """+1 for each familiar row of `X`, and -1 for each novel one."""
        return np.where(self.decision_function(X) >= 0, 1, -1)

    def fit_predict(self, X: Any, y: Any = None, other: Any = None) -> np.ndarray:
        """`fit`, then `predict`: -1 for each row of `X` that is unlike the others."""
        return self.fit(X, y, other).predict(X)

    def _embedded(self, rows: np.ndarray) -> torch.Tensor:
        if self.radius_:
            rows = np.pad((rows - self.centre_) / self.radius_, [(0, 0), (0, 1)], constant_values=1)
        return torch.from_numpy(rows.copy())

    def _threshold(self, scores: torch.Tensor) -> float:
        """Return the conformal threshold. With too few scores for it, take the lowest one."""
        needed = conformal.images_needed(self.tpr, None)
        if len(scores) < needed:
            share = len(scores) / (len(scores) + 1)
            warn(
                f"To accept {100 * self.tpr:g} % of new rows, the fit needs {needed:,} different "
                f"ones, and has {len(scores):,}. So predict accepts about {100 * share:.0f} %."
            )
            return float(scores.min())
        kept = scores[~far_below(scores, self.tpr)].sort().values
        return float(kept[conformal.rank_or_lowest(len(kept), self.tpr) - 1])


def _flat_geometry(rows: np.ndarray) -> tuple[np.ndarray, float]:
    """A centre and a radius, or 0 for a network's features, whose direction is what matters.

    Rows of few columns, or with a large offset, are laid on a small patch of a sphere of that
    radius, where angles are plain distances.
    """
    sample = rows[:: len(rows) // 5000 + 1].astype(np.float64)
    centre, spread = sample.mean(axis=0), np.sqrt(sample.var(axis=0).sum())
    is_flat = rows.shape[1] < 16 or not spread / max(np.linalg.norm(centre), 1e-30) > 0.05
    return centre, 10 * (spread or 1) if is_flat else 0


def _keys(rows: np.ndarray) -> list[int]:
    return content_keys((row.astype(np.float64) for row in rows), None).tolist()
