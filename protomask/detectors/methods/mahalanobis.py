"""Mahalanobis (Lee et al., 2018): minus the smallest squared distance to a class mean.

The method fits one Gaussian per class to the training features, with a shared covariance. This is
the variant without input perturbation and without a fitted regressor.
"""

import torch
from torch import Tensor

from protomask.detectors.base import Detector, Features, Statistics, register


def whitening(covariance: Tensor, mean: Tensor) -> Tensor:
    """Return a whitening matrix A, for which A @ A.T is the pseudo-inverse of `covariance`.

    Eigenvalues that are as small as the rounding error are treated as 0. Larger feature values
    cause larger rounding errors, so the features' `mean` is used to estimate that error.

    Pass float64 inputs. In practice, the eigenvalues can span nine orders of magnitude, which is
    too much for float32.
    """
    values, vectors = torch.linalg.eigh(covariance)
    # If the data has no variance, the eigenvalues are only rounding errors of up to this size.
    rounding = 1e-15 * mean.square().sum()
    real = values > (1e-12 * values[-1]).maximum(rounding)
    return vectors * torch.where(real, values.rsqrt(), 0)


@register("mahalanobis")
class Mahalanobis(Detector):
    reads_head = False
    needs = frozenset({"covariance"})

    def fit(self, statistics: Statistics) -> None:
        mean = statistics.mean
        whiten = statistics.remembered(whitening, statistics.within_class_covariance, mean)
        centres = (statistics.class_means - mean) @ whiten
        self.keep(torch.float64, mean=mean, whiten=whiten, centres=centres)
        self.keep(torch.float64, centre_squares=centres.square().sum(dim=1))

    def forward(self, features: Features) -> Tensor:
        white = (features.pooled.double() - self.mean) @ self.whiten
        nearest = (self.centre_squares - 2 * white @ self.centres.T).amin(dim=1)
        return -(white.square().sum(dim=1) + nearest)
