"""Class-conditional Gaussians that share one covariance, with Ledoit-Wolf (2004) shrinkage.

Shrinkage keeps the distances meaningful with as few as three images per class, where the sample
covariance is singular.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

#: A function that returns a new iterator over batches of (feature vectors, labels) on each call.
Blocks = Callable[[], Iterator[tuple[Tensor, Tensor]]]


def class_means(blocks: Blocks, count: int) -> Tensor:
    """Return the mean feature vector of each of `count` classes, from batches of labelled features.

    A class without any samples gets the mean of all samples.
    """
    first, _ = next(blocks())
    sums = first.new_zeros(count, first.shape[1], dtype=torch.float64)
    sizes = sums.new_zeros(count, 1)
    for rows, labels in blocks():
        sums.index_add_(0, labels, rows.double())
        sizes.index_add_(0, labels, sizes.new_ones(len(labels), 1))
    return torch.where(sizes > 0, sums / sizes, sums.sum(dim=0) / sizes.sum()).float()


class ShrunkGaussian(nn.Module):
    """One Gaussian per class, with a shared covariance that uses Ledoit-Wolf shrinkage.

    With `standardise`, each feature is first scaled to about unit variance. Use that when the
    vectors join features of different kinds.
    """

    means: Tensor
    whiten: Tensor

    def __init__(self, standardise: bool) -> None:
        super().__init__()
        self.standardise = standardise

    def fit(self, blocks: Blocks, count: int) -> None:
        means = class_means(blocks, count)
        scale, size = torch.ones_like(means[0]), sum(len(rows) for rows, _ in blocks())
        if self.standardise:
            squares = [(rows - means[labels]).square().sum(dim=0) for rows, labels in blocks()]
            variance = torch.stack(squares).sum(dim=0) / size
            scale = (variance + 0.01 * variance.mean()).clamp(min=1e-12).rsqrt()
        covariance, fourth = means.new_zeros(len(scale), len(scale)).double(), 0 * scale[0].double()
        for rows, labels in blocks():
            offsets = (rows - means[labels]) * scale
            covariance += offsets.T @ offsets / size
            fourth += offsets.square().sum(dim=1).double().square().sum() / size
        level, total = covariance.trace() / len(scale), covariance.square().sum()
        noise, signal = (fourth - total) / size, total - len(scale) * level**2
        shrinkage = (noise / signal).nan_to_num(1).clamp(1e-3, 1)
        covariance.mul_(1 - shrinkage).diagonal().add_((shrinkage * level).clamp(min=1e-12))
        root = torch.linalg.cholesky(covariance).float()
        whiten = torch.linalg.solve_triangular(root, scale.diag(), upper=False)
        self.register_buffer("means", means)
        self.register_buffer("whiten", whiten.contiguous())

    def forward(self, rows: Tensor, classes: Tensor) -> Tensor:
        """Return -log(d ** 2) for each row, where d is its Mahalanobis distance to a class mean.

        `classes[i]` says which class `rows[i]` is compared with.
        """
        white = nn.functional.linear(rows - self.means[classes], self.whiten)
        return -white.square().sum(dim=1).clamp(min=1e-9).log()
