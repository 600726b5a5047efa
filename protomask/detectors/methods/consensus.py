"""Consensus, our own method, combines scores from the logits with distances between features.

    S = z(evidence) + r (z(fdbd) + z(gen)) / 2 + (1 - r) (z(cosine) + z(closeness))
        + min(0, z(typicality) + 1) + min(0, z(peak / mean |h|))

It relies on the logits as far as the head captures the variance of the features, and on distances
otherwise.

- r is the fraction of the training features' variance that lies in the span of the head's weights.
  It is near 1 if the head and the features were trained together, and near 0 for a small head on
  frozen features.
- cosine is the cosine similarity of h and v_c, and evidence is E(cosine (f - mean f)). Like every
  other term, evidence does not change when a constant is added to all logits.
- fdbd is the score of fDBD, and gen is the score of GEN on a logarithmic scale.
- closeness is minus the log Mahalanobis distance from the L2-normalised h to the predicted class,
  with Ledoit-Wolf shrinkage.
- typicality is the same measure for h joined with the channel means and standard deviations of
  every stage of the network.
- peak is the spatial maximum of the last feature map, averaged over the channels.

typicality and peak are uninformative on near OOD, so they can only lower a score. z standardises a
term, using training images that the class means and covariances were not fitted on. For a model
without feature maps, the channel statistics and the peak term are left out.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from protomask.detectors.base import Detector, Statistics, register
from protomask.detectors.fitting.shrinkage import Blocks, ShrunkGaussian, class_means
from protomask.detectors.methods.fdbd import FDBD
from protomask.detectors.methods.gen import GEN
from protomask.models.extraction.features import Features, joined_directions, rows_of
from protomask.models.extraction.heads import Head

_FOLDS = 5
#: More folds are held out until this many images are available to standardise the terms.
_ENOUGH_HELD_OUT = 60
_CHUNK = 2048


@register("consensus")
class Consensus(Detector):
    score_spread = "short_tailed"
    needs = frozenset({"means", "sample", "peaks", "moments"})
    can_do_without = frozenset({"peaks", "moments"})
    reads_head = False

    def __init__(self) -> None:
        super().__init__()
        self.fdbd, self.gen = FDBD(), GEN()
        self.closeness, self.typicality = ShrunkGaussian(False), ShrunkGaussian(True)

    def fit(self, statistics: Statistics) -> None:
        prototypes = statistics.class_means
        sample, labels = statistics.stored, statistics.sample_labels
        self.fdbd.head = self.head if self.head.linear else _nearest_linear_head(sample)
        self.fdbd.fit(statistics)
        self.keep(reach=_share_in_span(sample.pooled, self.fdbd.head.weight))
        del self.fdbd.head

        order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
        folds, terms = order.tensor_split(min(_FOLDS, len(order))), list[Tensor]()
        for number, held_out in enumerate(folds):
            self._fit_classes(sample, labels, torch.cat(folds[:number] + folds[number + 1 :]))
            for part in held_out.split(_CHUNK // 8):
                terms.append(self._terms(statistics.with_logits(rows_of(sample, part))))
            if sum(map(len, terms)) >= _ENOUGH_HELD_OUT:
                break
        if number > 0:  # The dataset is small, so the final fit uses every image.
            self._fit_classes(sample, labels, order)
        spread, centre = torch.std_mean(torch.cat(terms), dim=0)
        self.keep(prototypes=prototypes, centre=centre, spread=spread.clamp(min=1e-6))

    def forward(self, features: Features) -> Tensor:
        z = (self._terms(features) - self.centre) / self.spread
        evidence, fdbd, gen, cosine, closeness, typicality, peak = z.unbind(dim=1)
        by_logits = self.reach * (fdbd + gen) / 2
        by_distance = (1 - self.reach) * (cosine + closeness)
        penalty = (typicality + 1).clamp(max=0) + peak.clamp(max=0)
        return evidence + by_logits + by_distance + penalty

    def _terms(self, features: Features) -> Tensor:
        """Return the seven OOD scores that this detector combines, with shape (images, 7).

        The scores are not yet standardised.
        """
        pooled, predicted = features.pooled, features.logits.argmax(dim=1)
        cosine = F.cosine_similarity(pooled, self.prototypes[predicted])
        centred = features.logits - features.logits.mean(dim=1, keepdim=True)
        evidence = (cosine[:, None] * centred).logsumexp(dim=1)
        gen = -(-self.gen(features)).clamp(min=1e-30).log().float()
        closeness = self.closeness(F.normalize(pooled), predicted)
        typicality = self.typicality(joined_directions(features), predicted)
        peak = torch.zeros_like(cosine)
        if features.peaks is not None:
            peak = features.peaks.mean(dim=1) / pooled.abs().mean(dim=1).clamp(min=1e-12)
        terms = [evidence, self.fdbd(features), gen, cosine, closeness, typicality, peak]
        return torch.stack(terms, dim=1)

    def _fit_classes(self, sample: Features, labels: Tensor, rows: Tensor) -> None:
        """Fit the class means and two class-conditional Gaussian models to training features.

        The model `self.closeness` is fitted to the L2-normalised pooled features. The model
        `self.typicality` is fitted to the output of `joined_directions`, which adds channel
        statistics of the feature maps.

        `sample` holds the features of training images, and `labels` holds their classes. Only the
        images at the indices `rows` are used, so that the caller can hold out the others.
        """

        def blocks(of: Callable[[Features], Tensor]) -> Blocks:
            return lambda: (
                (of(rows_of(sample, part)), labels[part]) for part in rows.split(_CHUNK)
            )

        count = len(self.head.weight)
        self.keep(prototypes=class_means(blocks(lambda part: part.pooled), count))
        self.closeness.fit(blocks(lambda part: F.normalize(part.pooled)), count)
        self.typicality.fit(blocks(joined_directions), count)


def _share_in_span(pooled: Tensor, weight: Tensor) -> Tensor:
    """Return the fraction of the features' variance that can affect the class probabilities.

    `pooled` holds the feature vectors, and `weight` is the weight matrix of the linear head. Only
    some directions in feature space change the softmax: those spanned by the rows of
    `weight - weight.mean(dim=0)`. The result is the variance along those directions, divided by the
    total variance.
    """
    _, strengths, directions = torch.linalg.svd(weight - weight.mean(dim=0), full_matrices=False)
    span = directions * (strengths > 1e-4 * strengths[0])[:, None]
    inside = (pooled @ span.T).var(dim=0).sum()
    return (inside / pooled.var(dim=0).sum().clamp(min=1e-30)).clamp(max=1)


def _nearest_linear_head(sample: Features) -> Head:
    """Return a linear head that approximates the model's logits, fitted by ridge regression.

    It stands in for the head of a model whose own head is not linear.
    """
    pooled, logits = (x.double() - x.mean(dim=0) for x in (sample.pooled, sample.logits))
    products = pooled.T @ pooled
    products.diagonal().add_(1e-3 * products.diagonal().mean() + 1e-30)
    return Head(torch.linalg.solve(products, pooled.T @ logits).T)
