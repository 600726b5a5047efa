"""A Gaussian process on feature vectors, which scores how familiar a new image is.

A "row" is the feature vector of one image. "Known" rows are in-distribution, and "examples" are
rows that should be rejected. A "group" is the rows that show the same object. The kernel is exp(-g
d^2 / median d^2), where d is the distance between two rows and g is `_SHARPNESS`.

A familiar row passes two tests:

- The class test regresses one-hot class targets. The examples get a negative target in every class.
  This test also compares the row's posterior variance with that of the rows around it.
- The distance test measures how near the row is to the known rows. It uses neither the labels nor
  the examples.

Each test's value becomes a p-value, by comparison with the leave-one-group-out values of the known
rows. Each p-value is divided by its test's fraction of the false alarms, and the lower result gives
the score. The distance test thus keeps its fraction whatever the examples are, so examples cannot
cause a distant row to be accepted.

The fit is exact for up to `EXACT_ROWS` rows. Larger datasets use the Nystrom approximation on
`LANDMARKS` rows, so that the time grows linearly with the number of rows.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

EXACT_ROWS, LANDMARKS = 3000, 2048
_SHARPNESS, _RIDGE, _REJECT_TARGET = 3.0, 0.01, -4.0
#: The weight of the variance term in the class test, and its weight in the distance test.
_LOCAL_WEIGHT, _VARIANCE_WEIGHT = 0.4, 1.5
#: The weight of a penalty for rows so distant that the kernel is almost 0. The penalty grows with
#: the amount by which the squared distance to the nearest known row exceeds the squared median
#: distance.
_BEYOND_WEIGHT = 0.1
#: The fraction of the false alarms that is allotted to the distance test.
_DISTANCE_SHARE = 0.4
#: The bandwidth that smooths the p-values, as a fraction of the interquartile range of a test.
_BANDWIDTH = 0.1
#: The fraction of the mean direction that is subtracted from each unit-length row. The first value
#: applies to several classes, and the second to a single class.
_CENTRING, _CENTRING_ALONE = 0.3, 0.65
#: The weight of a row's log norm. It separates rows that have the same direction but differ in
#: norm.
_LENGTH_WEIGHT = 0.5
_FEW_GROUPS, _FOLDS = 100, 20
_JITTER, _BLOCK = 1e-3, 512


class LeftOut(NamedTuple):
    """The cross-validated predictions of a Gaussian process for its own training images.

    Images that show the same physical object form a group. Each image is predicted as if its whole
    group had been left out of the fit.

    Every field has one entry per training image. The in-distribution images come first, followed by
    any OOD images that were given as training examples.
    """

    #: The regression outputs, with one column per class.
    outputs: Tensor
    #: The value of the distance test. It is below 0 for a row that is far from all known rows.
    closeness: Tensor
    scores: Tensor
    #: A mask of the known rows whose scores may set a threshold. An approximate fit excludes the
    #: rows that it uses as landmarks.
    is_exact: Tensor


class GaussianProcess(nn.Module):
    """A Gaussian process that scores how much a feature vector resembles in-distribution data."""

    shift: Tensor
    origin: Tensor
    scale: Tensor
    #: The rows that the kernel is evaluated against: first known rows, then examples. The distance
    #: test uses only the known ones, which are the first `len(whiten)`.
    landmarks: Tensor
    weights: Tensor
    whiten: Tensor
    mean_weights: Tensor
    log_variances: Tensor
    #: The values of both tests on the known rows, divided by `bandwidths`.
    reference: Tensor
    bandwidths: Tensor

    def fit(
        self,
        known: Tensor,
        labels: Tensor,
        examples: Tensor | None = None,
        groups: Tensor | None = None,
    ) -> LeftOut:
        """Fit the Gaussian process, and return cross-validated predictions for its inputs.

        Each image is predicted as if all images of its group had been left out of the fit.

        Args:
            known: The (N, D) features of the in-distribution images.
            labels: The class number of each of those N images. The numbers need not be consecutive.
            examples: The (M, D) features of OOD images, which the fit learns to give low scores.
            groups: N + M group numbers, first for `known` and then for `examples`. Images of the
                same object share a number. By default, each image is its own group.
        """
        examples = known[:0] if examples is None else examples
        count = len(known)
        total = count + len(examples)
        shuffled = torch.randperm(total, generator=torch.Generator().manual_seed(0))
        groups = (shuffled if groups is None else shuffled[groups]).to(known.device)
        outputs, tests, judges = self._fit_process(known, labels, examples, groups)

        # In a small dataset, each row also has a large effect on the fitted centre and scale. So
        # the test values come from cross-validation, which refits those too.
        distinct, folds = groups[:count].unique(return_inverse=True)
        is_small = 2 < len(distinct) < _FEW_GROUPS and total < 10 * _FEW_GROUPS
        if is_small:
            for fold in range(min(_FOLDS, len(distinct))):
                rest = folds % _FOLDS != fold
                rest_groups = torch.cat([groups[:count][rest], groups[count:]])
                without_fold = GaussianProcess()
                without_fold._fit_process(known[rest], labels[rest], examples, rest_groups)
                tests[:count][~rest] = without_fold._tests_of(known[~rest]).float()

        self._fit_reference(tests[judges[:LANDMARKS]])
        scores = torch.cat([self._score(part) for part in tests.split(_BLOCK)])
        is_exact = torch.zeros_like(groups, dtype=torch.bool).index_fill(0, judges, True)
        return LeftOut(outputs, tests[:, 1], scores, is_exact)

    def forward(self, features: Tensor) -> Tensor:
        """Return one score per feature vector. A higher score means more like the known images."""
        if hasattr(self, "reference"):
            return self._score(self._tests_of(features))
        # A guard file of version 3 has no `reference`. Its score is a plain sum of both tests.
        near = self._log_kernel(self._to_kernel_space(features)).exp()
        explained = F.linear(near, self.whiten).square().sum(dim=1)
        return (near @ self.weights).amax(dim=1) + _VARIANCE_WEIGHT * explained

    def _fit_process(
        self, known: Tensor, labels: Tensor, examples: Tensor, groups: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Fit the two models behind the OOD score: a class regression and a distance model.

        The class regression is a kernel regression from features to one-hot labels. The distance
        model is a Gaussian process that measures how near a vector is to in-distribution data.

        Args:
            known: The features of the in-distribution images.
            labels: The classes of the in-distribution images.
            examples: The features of OOD images. Their regression target is -4 for every class.
            groups: An object id for each image in `known` and then in `examples`. For
                cross-validation, all images of one object are left out together.

        Returns:
            Three tensors. The first two are cross-validated, and have a row for every image.

            1. The predictions of the class regression, with one column per class.
            2. Two columns: how well the image fits its best class, and how near it is to `known`.
            3. The indices of the images in `known` whose scores may be used to set a threshold.
        """
        classes, labels = labels.unique(return_inverse=True)
        count, order = len(known), groups[: len(known)].argsort(stable=True)
        self._fit_space(
            known[order[:LANDMARKS]], _CENTRING if len(classes) > 1 else _CENTRING_ALONE
        )

        rows = known.new_empty(len(groups), known.shape[1] + 1, dtype=torch.float32)
        for part, place in zip(known.split(_BLOCK), rows[:count].split(_BLOCK), strict=True):
            place.copy_(self._to_kernel_space(part))
        rows[count:] = self._to_kernel_space(examples)
        targets = rows.new_full((len(rows), len(classes)), _REJECT_TARGET)
        targets[:count].zero_().scatter_(1, labels[:, None], 1)

        if len(rows) <= EXACT_ROWS:
            anchors = judges = torch.arange(count, device=known.device)
            outputs = self._fit_exactly(rows, targets, groups)
        else:
            anchors, judges = order.tensor_split([min(LANDMARKS, count // 2)])
            landmarks = torch.cat([rows[anchors], rows[count :: len(examples) // 1000 + 1]])
            outputs = self._fit_approximately(landmarks, rows, targets, groups)
        return outputs, self._fit_tests(rows, outputs, anchors, groups), judges

    def _tests_of(self, features: Tensor) -> Tensor:
        exponent = self._log_kernel(self._to_kernel_space(features))
        outputs = exponent.exp() @ self.weights.to(exponent.dtype)
        exponent = exponent[:, : len(self.whiten)]
        return self._tests(exponent, outputs, *self._posterior(exponent))

    def _posterior(self, exponent: Tensor) -> tuple[Tensor, Tensor]:
        """Return a Gaussian process's posterior mean and variance for each query feature vector.

        The process was fitted with the target 1 for every in-distribution training vector. A query
        near those vectors thus gets a mean of about 1 and a low variance. A distant query gets a
        mean of about 0 and a high variance.

        `exponent[i, j]` is the log of the kernel between query i and training vector j.
        """
        near = exponent.exp()
        explained = F.linear(near, self.whiten.to(near.dtype)).square().sum(dim=1)
        # This process ignores the labels, and is separate from the class regression. Its variance
        # includes the noise term `_RIDGE`.
        return near @ self.mean_weights.to(near.dtype), 1 + _RIDGE - explained

    def _tests(self, exponent: Tensor, outputs: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """Return two in-distribution scores for each query vector, with shape (queries, 2).

        Column 0 says how well the query fits its best class. Column 1 says how near the query is to
        the in-distribution training vectors. In both, a higher value means more in-distribution.

        Args:
            exponent: The log kernel between each query and each in-distribution training vector.
            outputs: The predicted score of each class, for each query.
            mean: The Gaussian process's posterior mean for each query.
            variance: The Gaussian process's posterior variance for each query.
        """
        usual = (2 * exponent).softmax(dim=1) @ self.log_variances.to(exponent.dtype)
        by_class = outputs.amax(dim=1) + _LOCAL_WEIGHT * (usual - variance.clamp(min=_RIDGE).log())
        beyond = (exponent.amax(dim=1) + _SHARPNESS).clamp(max=0)
        by_distance = mean + _VARIANCE_WEIGHT * (1 + _RIDGE - variance) + _BEYOND_WEIGHT * beyond
        return torch.stack([by_class, by_distance], dim=1)

    def _score(self, tests: Tensor) -> Tensor:
        """Combine the results of two novelty tests into one score per image.

        `tests` has one row per image and two columns. The class test measures how well the image
        fits one of the classes, and the distance test how near it is to the training images.

        1. Each test's result is converted to a smoothed p-value.
        2. The p-values are combined as p = min(p_class / 0.6, p_distance / 0.4). This weighted
           Bonferroni correction allots 60 % of the false alarms to the class test, and 40 % to the
           distance test.
        3. p is converted to roughly the scale of a z-score. A low score means OOD.
        """
        log_steps = -F.softplus(self.reference - (tests / self.bandwidths)[:, None])
        by_class, by_distance = log_steps.logsumexp(dim=1).unbind(dim=1)
        lower = torch.minimum(
            by_class - math.log(1 - _DISTANCE_SHARE), by_distance - math.log(_DISTANCE_SHARE)
        )
        return -(2 * (1 + math.log(len(self.reference)) - lower)).sqrt()

    def _fit_tests(self, rows: Tensor, outputs: Tensor, anchors: Tensor, groups: Tensor) -> Tensor:
        """Fit a model of nearness to in-distribution data, and score the training vectors.

        Args:
            rows: The training feature vectors.
            outputs: The cross-validated class predictions for `rows`, with one column per class.
            anchors: The indices of the in-distribution vectors in `rows` to fit the model to.
            groups: An object id for each vector. Vectors of the same object are not compared with
                each other, because they would then look more familiar than a new image does.

        Returns:
            Two scores per vector, with shape (vectors, 2): how well the vector fits its best class,
            and how near it is to the in-distribution data.
        """
        kernel = self._log_kernel(rows[anchors].double())[:, : len(anchors)].exp()
        whiten = _inverse_root(kernel, _RIDGE)
        precision = whiten.T @ whiten
        covariance = torch.linalg.inv(precision * _same(groups[anchors], groups[anchors]))
        self._keep(
            whiten=whiten, mean_weights=precision.sum(dim=1), log_variances=covariance.diag().log()
        )
        # These are preallocated, because many small results between the large temporary tensors
        # would fragment the heap.
        mean, variance, tests = *rows.new_empty(2, len(rows)), rows.new_empty(len(rows), 2)
        for block in _blocks(groups):
            mean[block], variance[block] = self._posterior(
                self._log_kernel(rows[block])[:, : len(anchors)]
            )
        mean[anchors] = (1 - covariance @ precision.sum(dim=1)).float()
        variance[anchors] = covariance.diag().float()
        for block in _blocks(groups):
            exponent = self._log_kernel(rows[block])[:, : len(anchors)]
            exponent = exponent.masked_fill(_same(groups[block], groups[anchors]), -1e4)
            tests[block] = self._tests(exponent, outputs[block], mean[block], variance[block])
        return tests

    def _fit_reference(self, tests: Tensor) -> None:
        """Store the scores of in-distribution images as the null distribution for p-values.

        `tests` has one row per image and two columns of scores: how well the image fits its best
        class, and how near it is to the training data. Extremely low scores are clipped, so that a
        single odd image cannot distort the p-values.
        """
        lower, upper = tests.quantile(0.25, dim=0), tests.quantile(0.75, dim=0)
        # Each column is clipped at its third lowest value. The second column is also clipped at Q1
        # - 3 * IQR, where Q1 is its lower quartile and IQR its interquartile range.
        floors = tests.kthvalue(min(3, len(tests)), dim=0).values
        floors[1] = floors[1].maximum(lower[1] - 3 * (upper[1] - lower[1]))
        self._keep(bandwidths=(_BANDWIDTH * (upper - lower)).clamp(min=1e-3))
        self._keep(reference=tests.maximum(floors) / self.bandwidths)

    def _fit_space(self, sample: Tensor, centring: float) -> None:
        """Estimate how to centre and scale feature vectors, from an in-distribution `sample`."""
        shift = centring * F.normalize(sample.float()).mean(dim=0)
        self._keep(shift=shift, origin=shift.new_zeros(len(shift) + 1), scale=shift.new_ones(()))
        placed = self._to_kernel_space(sample)
        distances = F.pdist(placed[:1000])
        usual = distances[distances > 0].median().nan_to_num(1).clamp(min=1e-4)
        self._keep(origin=placed.mean(dim=0), scale=_SHARPNESS**0.5 / usual)

    def _fit_exactly(self, rows: Tensor, targets: Tensor, groups: Tensor) -> Tensor:
        """Fit a kernel ridge regression from the vectors `rows` to `targets`, using all vectors.

        Return a cross-validated prediction for each vector, computed as if all vectors with the
        same number in `groups` had been left out of the fit.
        """
        self._keep(landmarks=rows)
        whiten = _inverse_root(self._log_kernel(rows.double()).exp(), _RIDGE)
        precision = whiten.T @ whiten
        self._keep(weights=(weights := precision @ targets.double()))
        return targets - torch.linalg.solve(precision * _same(groups, groups), weights).float()

    def _fit_approximately(
        self, landmarks: Tensor, rows: Tensor, targets: Tensor, groups: Tensor
    ) -> Tensor:
        """Fit an approximate kernel ridge regression, and return its leave-one-group-out outputs.

        This is the Nystrom approximation: the training vectors `rows` are compared only with a
        subset of them, the `landmarks`. The vectors are processed in blocks to limit memory use.
        """
        self._keep(landmarks=landmarks)
        basis = _inverse_root(self._log_kernel(landmarks.double()).exp(), _JITTER)
        products, sums = torch.zeros_like(basis), basis.new_zeros(len(basis), targets.shape[1])
        for part, wanted in zip(rows.split(4 * _BLOCK), targets.split(4 * _BLOCK), strict=True):
            mapped = F.linear(self._log_kernel(part).exp(), basis.float())
            products += mapped.T @ mapped
            sums += mapped.T @ wanted
        root = _inverse_root(products, _RIDGE)
        self._keep(weights=(root @ basis).T @ (root @ sums))

        outputs, to_leverage = torch.empty_like(targets), (root @ basis).float()
        for block in _blocks(groups):
            near = self._log_kernel(rows[block]).exp()
            mapped = F.linear(near, to_leverage)
            kept = -(mapped @ mapped.T) * _same(groups[block], groups[block])
            kept.diagonal().add_(1)
            residuals = torch.linalg.solve(kept, targets[block] - near @ self.weights)
            outputs[block] = targets[block] - residuals
        return outputs

    def _to_kernel_space(self, features: Tensor) -> Tensor:
        """Normalise and rescale feature vectors, to prepare them as inputs of the RBF kernel.

        Each output vector holds the input's direction, plus one entry for its log norm. The kernel
        between two output vectors a and b is exp(-|a - b|**2), with no further length scale.
        """
        length = features.norm(dim=1, keepdim=True).clamp(min=1e-12)
        direction = F.normalize(features / length - self.shift)
        return (
            torch.cat([direction, _LENGTH_WEIGHT * length.log()], dim=1) - self.origin
        ) * self.scale

    def _log_kernel(self, rows: Tensor) -> Tensor:
        """Return the matrix whose entry (i, j) is log kernel(rows[i], self.landmarks[j])."""
        landmarks = self.landmarks.to(rows.dtype)
        squares = rows.square().sum(dim=1, keepdim=True) + landmarks.square().sum(dim=1)
        # Lower values would lead to subnormal floats, which are very slow on CPUs.
        return F.linear(rows, landmarks).mul_(2).sub_(squares).clamp_(-30, 0)

    def _keep(self, **tensors: Tensor) -> None:
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor.float().contiguous())


def _same(these: Tensor, those: Tensor) -> Tensor:
    return these[:, None] == those


def _blocks(groups: Tensor) -> list[Tensor]:
    """Split a dataset's row indices into blocks of about 512, keeping each group in one block.

    `groups[i]` is the group number of row i. A large group makes its block larger. To limit memory
    use, a block is cut after every 4,096 rows, even if that divides a group.
    """
    ascending, order = groups.sort()
    starts = torch.searchsorted(ascending, ascending[::_BLOCK].contiguous()).unique().tolist()
    return [part for block in order.tensor_split(starts[1:]) for part in block.split(8 * _BLOCK)]


def _inverse_root(kernel: Tensor, ridge: float) -> Tensor:
    """Return the inverse Cholesky factor R, for which R.T @ R = inv(kernel + ridge * I)."""
    identity = torch.eye(len(kernel), dtype=kernel.dtype, device=kernel.device)
    root = torch.linalg.cholesky(kernel + ridge * identity)
    return torch.linalg.solve_triangular(root, identity, upper=False)
