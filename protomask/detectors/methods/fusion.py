"""Fusion, our own method, combines class evidence with texture statistics and peak activations.

    S = z(evidence) + min(0, z(typicality)) / 2 + z(peak) / 4 + z(peak / mean |h|) / 4

- evidence is the HIMPLoS score without its feature mask, since the mask does harm on near OOD.
- typicality is minus the log Mahalanobis distance to the predicted class. It is measured on h
  joined with the channel means and standard deviations of every stage, both L2-normalised. It works
  well on far OOD but is uninformative on near OOD, so it only lowers the score of images for which
  it is below the median.
- peak is the spatial maximum of the last feature map, averaged over the channels. An object that
  the model knows activates a few positions strongly, whereas textures and scenes activate all
  positions weakly.

z subtracts a term's median on the training set, and divides by the distance from that median to the
5th percentile. No setting therefore depends on the scale of the model's activations. For a model
without feature maps, such as a ViT, the terms that need them are left out.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from protomask.detectors.base import Detector, Statistics, register
from protomask.detectors.logit import CLIP_PERCENTILE
from protomask.models.extraction.features import Features, joined_directions, rows_of

_HELD_OUT_EVERY = 5
_RIDGE = 1e-3
_CHUNK = 4096


@register("fusion")
class Fusion(Detector):
    reads_level = True
    needs = frozenset({"means", "percentiles", "sample", "peaks", "moments"})
    can_do_without = frozenset({"peaks", "moments"})

    def fit(self, statistics: Statistics) -> None:
        clip = torch.tensor(statistics.percentile(CLIP_PERCENTILE))
        self.keep(clip=clip, prototypes=statistics.class_means)
        sample = statistics.sample
        # A Gaussian is closer to the images that it was fitted on than to new ones. So the terms
        # are standardised on held-out images.
        order = torch.randperm(len(sample.pooled), generator=torch.Generator().manual_seed(0))
        held_out, rest = order.tensor_split([max(len(order) // _HELD_OUT_EVERY, 1)])
        self._fit_gaussian(sample, rest if len(rest) else held_out)
        terms = torch.cat([self._terms(rows_of(sample, part)) for part in held_out.split(_CHUNK)])
        low, centre = terms.quantile(terms.new_tensor([0.05, 0.5]), dim=0)
        self.keep(centre=centre, spread=torch.where(centre > low, centre - low, 1))

    def forward(self, features: Features) -> Tensor:
        z = (self._terms(features) - self.centre) / self.spread
        return z[:, 0] + z[:, 1].clamp(max=0) / 2 + z[:, 2:].sum(dim=1) / 4

    def _terms(self, features: Features) -> Tensor:
        predicted = features.logits.argmax(dim=1)
        similarity = F.cosine_similarity(features.pooled, self.prototypes[predicted])
        evidence = similarity[:, None] * self.head(features.pooled.minimum(self.clip))
        white = (joined_directions(features) - self.class_means[predicted]) @ self.whiten
        terms = [evidence.logsumexp(dim=1), -white.square().sum(dim=1).clamp(min=1e-12).log()]
        if features.peaks is not None:
            peak = features.peaks.mean(dim=1)
            terms += [peak, peak / features.pooled.abs().mean(dim=1).clamp(min=1e-12)]
        return torch.stack(terms, dim=1)

    def _fit_gaussian(self, sample: Features, rows: Tensor) -> None:
        width = joined_directions(rows_of(sample, rows[:1])).shape[1]
        sums = self.head.weight.new_zeros(len(self.head.weight), width, dtype=torch.float64)
        products, counts = sums.new_zeros(width, width), sums.new_zeros(len(sums), 1)
        for part in (rows_of(sample, chunk) for chunk in rows.split(_CHUNK)):
            directions, predicted = joined_directions(part).double(), part.logits.argmax(dim=1)
            sums.index_add_(0, predicted, directions)
            counts.index_add_(0, predicted, counts.new_ones(len(predicted), 1))
            products.addmm_(directions.T, directions)
        means = torch.where(counts > 0, sums / counts, sums.sum(dim=0) / len(rows))
        covariance = (products - sums.T @ means) / len(rows)
        variance = covariance.diagonal()
        scale = (variance + _RIDGE * variance.mean()).clamp(min=1e-12).rsqrt()
        values, vectors = torch.linalg.eigh(scale[:, None] * covariance * scale)
        whiten = scale[:, None] * vectors * (values.clamp(min=0) + _RIDGE).rsqrt()
        self.keep(class_means=means, whiten=whiten)
