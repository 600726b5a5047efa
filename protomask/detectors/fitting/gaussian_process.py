"""A Gaussian process on features, and two tests that a familiar row passes.

The kernel is exp(-g d^2 / median d^2).

- The class test regresses one-hot targets. Examples of what to reject get a negative target in
  every class. It also asks whether the row's variance is usual for the rows around it.
- The distance test asks how near the row is to the known rows. It sees no label and no example.

Each becomes a p-value among the known rows' leave-one-group-out values. The score is the lower of
the two, each divided by its share of the false alarms. So the distance test keeps its share
whatever the examples are, and they cannot let a far row in.

Up to `EXACT_ROWS` rows it is exact. Past that, Nystrom's approximation on `LANDMARKS` rows makes
time grow in step with the rows.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

EXACT_ROWS, LANDMARKS = 3000, 2048
_SHARPNESS, _RIDGE, _REJECT_TARGET = 3.0, 0.01, -4.0
#: The weights of the variance beside the mean, in the class test and in the distance test.
_LOCAL_WEIGHT, _VARIANCE_WEIGHT = 0.4, 1.5
#: That of the nearest row's squared distance past the median one, where the kernel has died out.
_BEYOND_WEIGHT = 0.1
#: The distance test's share of the false alarms.
_DISTANCE_SHARE = 0.4
#: The p-values are smoothed over this share of the interquartile range.
_BANDWIDTH = 0.1
#: The share of the mean direction that is taken away, with several classes and with one.
_CENTRING, _CENTRING_ALONE = 0.3, 0.65
#: The weight of a row's log length, which tells rows apart that only point the same way.
_LENGTH_WEIGHT = 0.5
_FEW_GROUPS, _FOLDS = 100, 20
_JITTER, _BLOCK = 1e-3, 512


class LeftOut(NamedTuple):
    """What a fit without a row's group would say of it: the known rows, then the examples."""

    outputs: Tensor
    #: The distance test's value: below 0 far from all known rows.
    closeness: Tensor
    scores: Tensor
    #: The known rows that may set a threshold: in an approximate fit, none of the landmarks.
    is_exact: Tensor


class GaussianProcess(nn.Module):
    shift: Tensor
    origin: Tensor
    scale: Tensor
    #: Known rows, then examples. The distance test reads as many as `whiten` has rows.
    landmarks: Tensor
    weights: Tensor
    whiten: Tensor
    mean_weights: Tensor
    log_variances: Tensor
    #: Both tests' values on known rows, in units of `bandwidths`.
    reference: Tensor
    bandwidths: Tensor

    def fit(
        self,
        known: Tensor,
        labels: Tensor,
        examples: Tensor | None = None,
        groups: Tensor | None = None,
    ) -> LeftOut:
        """Fit the process, and return what it gives each row when that row's group is left out.

        `labels` are any class numbers. `groups` number the known rows, and then the examples.
        """
        examples = known[:0] if examples is None else examples
        count = len(known)
        total = count + len(examples)
        shuffled = torch.randperm(total, generator=torch.Generator().manual_seed(0))
        groups = (shuffled if groups is None else shuffled[groups]).to(known.device)
        outputs, tests, judges = self._fit_process(known, labels, examples, groups)

        # Few rows each move the centre and the scale too, so those are fitted without them as well.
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
        """One score a row, higher for familiar ones."""
        if hasattr(self, "reference"):
            return self._score(self._tests_of(features))
        near = self._exponent(self._placed(features)).exp()  # version 3 has one sum of both tests
        explained = F.linear(near, self.whiten).square().sum(dim=1)
        return (near @ self.weights).amax(dim=1) + _VARIANCE_WEIGHT * explained

    def _fit_process(
        self, known: Tensor, labels: Tensor, examples: Tensor, groups: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's outputs and tests without its group, and the rows where those are exact."""
        classes, labels = labels.unique(return_inverse=True)
        count, order = len(known), groups[: len(known)].argsort(stable=True)
        self._fit_space(
            known[order[:LANDMARKS]], _CENTRING if len(classes) > 1 else _CENTRING_ALONE
        )

        rows = known.new_empty(len(groups), known.shape[1] + 1, dtype=torch.float32)
        for part, place in zip(known.split(_BLOCK), rows[:count].split(_BLOCK), strict=True):
            place.copy_(self._placed(part))
        rows[count:] = self._placed(examples)
        targets = rows.new_full((len(rows), len(classes)), _REJECT_TARGET)
        targets[:count].zero_().scatter_(1, labels[:, None], 1)

        if len(rows) <= EXACT_ROWS:
            anchors = judges = torch.arange(count, device=known.device)
            outputs = self._fit_exactly(rows, targets, groups)
        else:
            anchors, judges = order.tensor_split([min(LANDMARKS, count // 2)])
            landmarks = torch.cat([rows[anchors], rows[count :: len(examples) // 1000 + 1]])
            outputs = self._fit_on(landmarks, rows, targets, groups)
        return outputs, self._fit_tests(rows, outputs, anchors, groups), judges

    def _tests_of(self, features: Tensor) -> Tensor:
        exponent = self._exponent(self._placed(features))
        outputs = exponent.exp() @ self.weights.to(exponent.dtype)
        exponent = exponent[:, : len(self.whiten)]
        return self._tests(exponent, outputs, *self._posterior(exponent))

    def _posterior(self, exponent: Tensor) -> tuple[Tensor, Tensor]:
        """Of a process that is 1 on the known rows: the mean, and the variance with the ridge."""
        near = exponent.exp()
        explained = F.linear(near, self.whiten.to(near.dtype)).square().sum(dim=1)
        return near @ self.mean_weights.to(near.dtype), 1 + _RIDGE - explained

    def _tests(self, exponent: Tensor, outputs: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        usual = (2 * exponent).softmax(dim=1) @ self.log_variances.to(exponent.dtype)
        by_class = outputs.amax(dim=1) + _LOCAL_WEIGHT * (usual - variance.clamp(min=_RIDGE).log())
        beyond = (exponent.amax(dim=1) + _SHARPNESS).clamp(max=0)
        by_distance = mean + _VARIANCE_WEIGHT * (1 + _RIDGE - variance) + _BEYOND_WEIGHT * beyond
        return torch.stack([by_class, by_distance], dim=1)

    def _score(self, tests: Tensor) -> Tensor:
        """The lower p-value over its share, on about the scale of a normal deviate."""
        log_steps = -F.softplus(self.reference - (tests / self.bandwidths)[:, None])
        by_class, by_distance = log_steps.logsumexp(dim=1).unbind(dim=1)
        lower = torch.minimum(
            by_class - math.log(1 - _DISTANCE_SHARE), by_distance - math.log(_DISTANCE_SHARE)
        )
        return -(2 * (1 + math.log(len(self.reference)) - lower)).sqrt()

    def _fit_tests(self, rows: Tensor, outputs: Tensor, anchors: Tensor, groups: Tensor) -> Tensor:
        """Both tests' values for all rows, from the `anchors` outside each one's group."""
        kernel = self._exponent(rows[anchors].double())[:, : len(anchors)].exp()
        whiten = _inverse_root(kernel, _RIDGE)
        precision = whiten.T @ whiten
        covariance = torch.linalg.inv(precision * _same(groups[anchors], groups[anchors]))
        self._keep(
            whiten=whiten, mean_weights=precision.sum(dim=1), log_variances=covariance.diag().log()
        )
        # Filled in place: small results between the large blocks would fragment the heap.
        mean, variance, tests = *rows.new_empty(2, len(rows)), rows.new_empty(len(rows), 2)
        for block in _blocks(groups):
            mean[block], variance[block] = self._posterior(
                self._exponent(rows[block])[:, : len(anchors)]
            )
        mean[anchors] = (1 - covariance @ precision.sum(dim=1)).float()
        variance[anchors] = covariance.diag().float()
        for block in _blocks(groups):
            exponent = self._exponent(rows[block])[:, : len(anchors)]
            exponent = exponent.masked_fill(_same(groups[block], groups[anchors]), -1e4)
            tests[block] = self._tests(exponent, outputs[block], mean[block], variance[block])
        return tests

    def _fit_reference(self, tests: Tensor) -> None:
        """The two lowest values, and far rows, are drawn in, so that no odd row shapes the tail."""
        lower, upper = tests.quantile(0.25, dim=0), tests.quantile(0.75, dim=0)
        floors = tests.kthvalue(min(3, len(tests)), dim=0).values
        floors[1] = floors[1].maximum(lower[1] - 3 * (upper[1] - lower[1]))
        self._keep(bandwidths=(_BANDWIDTH * (upper - lower)).clamp(min=1e-3))
        self._keep(reference=tests.maximum(floors) / self.bandwidths)

    def _fit_space(self, sample: Tensor, centring: float) -> None:
        shift = centring * F.normalize(sample.float()).mean(dim=0)
        self._keep(shift=shift, origin=shift.new_zeros(len(shift) + 1), scale=shift.new_ones(()))
        placed = self._placed(sample)
        distances = F.pdist(placed[:1000])
        usual = distances[distances > 0].median().nan_to_num(1).clamp(min=1e-4)
        self._keep(origin=placed.mean(dim=0), scale=_SHARPNESS**0.5 / usual)

    def _fit_exactly(self, rows: Tensor, targets: Tensor, groups: Tensor) -> Tensor:
        self._keep(landmarks=rows)
        whiten = _inverse_root(self._exponent(rows.double()).exp(), _RIDGE)
        precision = whiten.T @ whiten
        self._keep(weights=(weights := precision @ targets.double()))
        return targets - torch.linalg.solve(precision * _same(groups, groups), weights).float()

    def _fit_on(self, landmarks: Tensor, rows: Tensor, targets: Tensor, groups: Tensor) -> Tensor:
        """Ridge regression in the landmarks' basis, a block of rows at a time."""
        self._keep(landmarks=landmarks)
        basis = _inverse_root(self._exponent(landmarks.double()).exp(), _JITTER)
        products, sums = torch.zeros_like(basis), basis.new_zeros(len(basis), targets.shape[1])
        for part, wanted in zip(rows.split(4 * _BLOCK), targets.split(4 * _BLOCK), strict=True):
            mapped = F.linear(self._exponent(part).exp(), basis.float())
            products += mapped.T @ mapped
            sums += mapped.T @ wanted
        root = _inverse_root(products, _RIDGE)
        self._keep(weights=(root @ basis).T @ (root @ sums))

        outputs, to_leverage = torch.empty_like(targets), (root @ basis).float()
        for block in _blocks(groups):
            near = self._exponent(rows[block]).exp()
            mapped = F.linear(near, to_leverage)
            kept = -(mapped @ mapped.T) * _same(groups[block], groups[block])
            kept.diagonal().add_(1)
            residuals = torch.linalg.solve(kept, targets[block] - near @ self.weights)
            outputs[block] = targets[block] - residuals
        return outputs

    def _placed(self, features: Tensor) -> Tensor:
        """In the space where the kernel is exp(-d^2)."""
        length = features.norm(dim=1, keepdim=True).clamp(min=1e-12)
        direction = F.normalize(features / length - self.shift)
        return (
            torch.cat([direction, _LENGTH_WEIGHT * length.log()], dim=1) - self.origin
        ) * self.scale

    def _exponent(self, rows: Tensor) -> Tensor:
        """The logarithm of the kernel between the rows and the landmarks."""
        landmarks = self.landmarks.to(rows.dtype)
        squares = rows.square().sum(dim=1, keepdim=True) + landmarks.square().sum(dim=1)
        # Smaller values would have subnormal products, on which processors crawl.
        return F.linear(rows, landmarks).mul_(2).sub_(squares).clamp_(-30, 0)

    def _keep(self, **tensors: Tensor) -> None:
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor.float().contiguous())


def _same(these: Tensor, those: Tensor) -> Tensor:
    return these[:, None] == those


def _blocks(groups: Tensor) -> list[Tensor]:
    """The places of some hundred rows at a time, in whole groups unless one is huge."""
    ascending, order = groups.sort()
    starts = torch.searchsorted(ascending, ascending[::_BLOCK].contiguous()).unique().tolist()
    return [part for block in order.tensor_split(starts[1:]) for part in block.split(8 * _BLOCK)]


def _inverse_root(kernel: Tensor, ridge: float) -> Tensor:
    """R with R' R the inverse of `kernel` + `ridge` I."""
    identity = torch.eye(len(kernel), dtype=kernel.dtype, device=kernel.device)
    root = torch.linalg.cholesky(kernel + ridge * identity)
    return torch.linalg.solve_triangular(root, identity, upper=False)
