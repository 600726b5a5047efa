"""The `novelty` OOD detector as a scikit-learn estimator that works on feature vectors."""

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
    """A scikit-learn novelty detector, which flags feature vectors unlike its training data.

    Args:
        tpr: The fraction of new in-distribution samples that `predict` should accept.

    Attributes:
        offset_: The score below which a sample is novel. It is computed from `training_scores_`.
        training_scores_: The leave-one-out score of each training sample. This is the score that it
            gets when it and its near-duplicates are removed from the training data. A low score
            marks a likely outlier.

    Examples:
        >>> novelty = protomask.Novelty().fit(protomask.embed("pets/train", "weights.ckpt"))
        >>> novelty.predict(protomask.embed("other", "weights.ckpt"))[:3].tolist()
        [-1, -1, -1]
    """

    def __init__(self, tpr: float = 0.95) -> None:
        self.tpr = tpr

    def fit(self, X: Any, y: Any = None, other: Any = None) -> Self:
        """Fit the detector on in-distribution features, and set its threshold.

        Args:
            X: The in-distribution features, with shape N x D.
            y: The class label of each row of `X`, if there are classes.
            other: The features of examples that should be rejected. They help to fit the detector,
                but their scores are not used for the threshold. If you use a scikit-learn
                `Pipeline`, create it with `transform_input=["other"]`, so that `other` goes through
                the same steps as `X`.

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
        """Score each row of `X`. The higher the score, the more the row is like the training data.

        A row that was in the training data is scored as if it had been left out of training.
        """
        check_is_fitted(self)
        given = validate_data(self, X, dtype=_FLOATS, reset=False)
        scores = np.empty(len(given))
        for start in range(0, len(given), 1024):
            part = given[start : start + 1024]
            new = self.process_(self._embedded(part).double()).tolist()
            scores[start : start + 1024] = list(map(self.left_out_.get, _keys(part), new))
        return scores

    def decision_function(self, X: Any) -> np.ndarray:
        """Return each row's score minus the threshold. A negative value marks a novel row."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> np.ndarray:
        """Return +1 for each row of `X` that is like the training data, and -1 for a novel row."""
        return np.where(self.decision_function(X) >= 0, 1, -1)

    def fit_predict(self, X: Any, y: Any = None, other: Any = None) -> np.ndarray:
        """Fit on `X`, and return -1 for each row that is unlike the others and +1 for the rest."""
        return self.fit(X, y, other).predict(X)

    def _embedded(self, rows: np.ndarray) -> torch.Tensor:
        if self.radius_:
            rows = np.pad((rows - self.centre_) / self.radius_, [(0, 0), (0, 1)], constant_values=1)
        return torch.from_numpy(rows.copy())

    def _threshold(self, scores: torch.Tensor) -> float:
        """Return the score threshold that accepts the fraction `tpr` of in-distribution samples.

        If there are too few `scores` to guarantee that, warn and return the lowest score.
        """
        needed = conformal.images_needed(self.tpr, None)
        if len(scores) < needed:
            share = len(scores) / (len(scores) + 1)
            warn(
                f"To accept {100 * self.tpr:g} % of new rows, the fit needs {needed:,} different "
                f"rows, but has only {len(scores):,}. So predict accepts about {100 * share:.0f} %."
            )
            return float(scores.min())
        kept = scores[~far_below(scores, self.tpr)].sort().values
        return float(kept[conformal.rank_or_lowest(len(kept), self.tpr) - 1])


def _flat_geometry(rows: np.ndarray) -> tuple[np.ndarray, float]:
    """Decide whether the data must be mapped onto a sphere before the detector can use it.

    The detector compares samples by the angle between them. That works for the features of a neural
    network. It works badly for data that has few columns, or lies far from the origin. Such data is
    mapped onto a small region of a large sphere, where angles are proportional to the original
    Euclidean distances.

    Return two values: the data's centre, and the sphere's radius. A radius of 0 means that the data
    needs no mapping.
    """
    sample = rows[:: len(rows) // 5000 + 1].astype(np.float64)
    centre, spread = sample.mean(axis=0), np.sqrt(sample.var(axis=0).sum())
    is_flat = rows.shape[1] < 16 or not spread / max(np.linalg.norm(centre), 1e-30) > 0.05
    return centre, 10 * (spread or 1) if is_flat else 0


def _keys(rows: np.ndarray) -> list[int]:
    return content_keys((row.astype(np.float64) for row in rows), None).tolist()
