"""Cross-entropy: the mean of -log softmax(f)_y."""

import torch.nn.functional as F
from torch import Tensor


def cross_entropy(logits: Tensor, labels: Tensor, weights: Tensor | None = None) -> Tensor:
    return F.cross_entropy(logits, labels, weights, reduction="none").mean()
