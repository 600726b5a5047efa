"""LINe (Ahn et al., 2023): the energy score after ReAct and after pruning by Shapley value.

LINe keeps only the features and head weights that matter most for the predicted class c. The
Shapley values are s = v_c W_c. A feature is kept if its s is above the pa-th percentile of s. A
weight is kept if its entry of |s| W is above the pw-th percentile of that whole matrix.

Since |s| is not negative, the weights that are kept in a column are those above some cut-off. For C
classes and L features, C x L cut-offs therefore replace the C x C x L table of masks, which would
take 8 GB on ImageNet.
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from protomask.detectors.base import Features, Statistics, percent, register
from protomask.detectors.fitting.selection import counts_up_to_percentile
from protomask.detectors.logit import ClippingDetector
from protomask.tracing import is_exporting

_ELEMENTS_AT_ONCE = 2**26


@register("line")
class LINe(ClippingDetector):
    def __init__(
        self, pa: float = 10, pw: float = 10, clip: float | None = None, smoothing: bool = False
    ) -> None:
        super().__init__(clip)
        self.pa, self.pw, self.smoothing = percent("pa", pa), percent("pw", pw), smoothing

    def fit(self, statistics: Statistics) -> None:
        super().fit(statistics)
        weight, prototypes = self.head.weight.double().cpu().numpy(), statistics.class_means
        shapley = prototypes.cpu().numpy() * weight
        mask = shapley > np.percentile(shapley, self.pa, axis=1, keepdims=True)
        sizes, pw = torch.from_numpy(np.abs(shapley)), torch.tensor(self.pw, dtype=torch.float64)
        cutoffs = statistics.remembered(_cutoffs, torch.from_numpy(weight), sizes, pw)
        self.keep(mask=torch.from_numpy(mask).float(), cutoffs=cutoffs)
        if self.smoothing:
            self.keep(prototypes=prototypes)

    def logits(self, features: Features) -> Tensor:
        clipped = features.pooled.clamp(max=self.clip)
        predicted = self.head(clipped).argmax(dim=1)
        logits = self._pruned(clipped * self.mask[predicted], predicted) + self.head.bias
        if not self.smoothing:
            return logits
        prototypes = self.prototypes[features.logits.argmax(dim=1)]
        return F.cosine_similarity(features.pooled, prototypes)[:, None] * logits

    def _pruned(self, kept: Tensor, predicted: Tensor) -> Tensor:
        """Multiply each image's features by a pruned copy of the last layer's weights.

        `kept` holds one feature vector per image. LINe sets different weights to 0 for each class,
        and `predicted` says which class's pruning each image gets. Return the logits, without the
        bias.
        """
        weight = self.head.weight

        def by_image(rows: Tensor, labels: Tensor) -> Tensor:
            return ((weight * (weight > self.cutoffs[labels, None])) @ rows[:, :, None])[:, :, 0]

        if is_exporting():
            return by_image(kept, predicted)
        # Listing the predicted classes, as the loop below does, would synchronise with the GPU.
        if not kept.is_cpu:
            size = max(_ELEMENTS_AT_ONCE // weight.numel(), 1)
            return torch.cat(list(map(by_image, kept.split(size), predicted.split(size))))
        logits, pruned = kept.new_empty(len(kept), len(weight)), torch.empty_like(weight)
        for label in predicted.unique().tolist():
            rows = predicted == label
            logits[rows] = (
                kept[rows] @ torch.gt(weight, self.cutoffs[label], out=pruned).mul_(weight).T
            )
        return logits


def _cutoffs(weight: Tensor, sizes: Tensor, pw: Tensor) -> Tensor:
    """Compute the thresholds with which the LINe detector prunes the last layer's weights.

    LINe sets the least important `pw` percent of the weights to 0. A weight's importance is the
    weight times its feature's Shapley value, which measures how much that feature contributes to
    the predicted class.

    Among the weights of one feature, the lowest are therefore pruned first. For an image of the
    predicted class c, the weights of feature f are pruned if they are at most `cutoffs[c, f]`.

    Args:
        weight: The last layer's weights. `weight[k, f]` connects feature f to class k.
        sizes: `sizes[c, f]` is the absolute Shapley value of feature f for class c.
        pw: The percentage of the weights to prune.

    Returns:
        The cutoffs, with shape (classes, features).
    """
    ascending = weight.T.contiguous().sort().values
    below = F.pad(ascending, (1, 0), value=torch.finfo(torch.float32).min)
    dropped = counts_up_to_percentile(ascending, sizes, float(pw))
    return below[torch.arange(len(below)), dropped].float()
