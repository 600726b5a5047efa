"""LogitNorm (Wei et al., 2022): the cross-entropy of f / (temperature |f|)."""

from torch import Tensor

from lightning_modules.losses.cross_entropy import cross_entropy


def logitnorm(
    logits: Tensor, labels: Tensor, weights: Tensor | None = None, *, temperature: float = 0.04
) -> Tensor:
    lengths = logits.norm(dim=1, keepdim=True) + 1e-7
    return cross_entropy(logits / (temperature * lengths), labels, weights)
