"""Describe a model's classification head, and express it as a single linear layer."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from protomask.models.hardware import exact_float32, float64_device
from protomask.models.passes import logits_in, two_or_more


@dataclass(frozen=True)
class HeadForm:
    """A description of a model's classification head, which turns features into logits.

    The field `kind` says how the logits are computed:

    - "linear": `scale * layer(features)`, where the layer is an `nn.Linear` or a 1 x 1 convolution.
      The field `modules` holds the layer's name, as in `("fc",)`. If it names several layers, their
      outputs are averaged.
    - "cosine": `scale * cosine_similarity(features, W)`, where W is a tensor of the model with one
      row per class. The field `weight` holds the name of W, such as "head.weight".
    - "opaque": the formula is unknown, so the model's own output is used as the logits.
    """

    modules: tuple[str, ...]
    kind: str = "linear"
    scale: float = 1.0
    #: The indices of the layer's outputs that the model returns, if it selects or reorders them.
    columns: tuple[int, ...] | None = None
    weight: str | None = None
    transposed: bool = False
    #: Whether the features are the module's output, not its input.
    after: bool = False
    #: For an opaque head, its numbers of classes and features.
    shape: tuple[int, ...] | None = None
    #: For an opaque head, whether the model returns probabilities rather than logits.
    softmax: bool = False
    #: For a cosine head, whether the rows of `weight` are normalised to unit length.
    has_unit_rows: bool = True

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "HeadForm":
        values: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()}
        return cls(**values)

    def pooled(self, model: nn.Module, taken: Sequence[Tensor], count: Any) -> Tensor:
        """Convert the recorded input of the model's classification head to an N x D feature matrix.

        A head consists of one or more layers. `taken` holds each layer's input from a forward pass
        on `count` images. With several layers, their features are concatenated.
        """
        parts = [
            vectors_of(None if self.after else model.get_submodule(name), tensor, count)
            for name, tensor in zip(self.modules, taken, strict=True)
        ]
        return self.as_head_takes(parts[0] if len(parts) == 1 else torch.cat(parts, dim=1))

    def as_head_takes(self, pooled: Tensor) -> Tensor:
        return F.normalize(pooled) if self.kind == "cosine" else pooled

    def own_logits(self, output: Any, count: Any) -> Tensor:
        logits = logits_in(output).reshape(count, -1).float()
        logits = logits.clamp(min=torch.finfo().tiny).log() if self.softmax else logits
        return two_or_more(logits)


class Head(nn.Module):
    """A copy of a model's classification head, in the form of a single linear layer.

    The logits are `features @ weight.T + bias`. If the model's head has no bias, `bias` is zero.

    If the model's head cannot be written in this form, the attribute `linear` is false. `weight` is
    then a placeholder filled with zeros, and only its shape (classes x features) has a meaning.
    """

    weight: Tensor
    bias: Tensor

    def __init__(self, weight: Tensor, bias: Tensor | None = None, linear: bool = True) -> None:
        super().__init__()
        bias = weight.new_zeros(len(weight)) if bias is None else bias
        #: A head with a single logit z is expanded to the two logits 0 and z.
        self.linear, self.one_logit = linear, len(weight) == 1
        if self.one_logit:
            weight, bias = F.pad(weight, (0, 0, 1, 0)), F.pad(bias, (1, 0))
        with torch.inference_mode(False):
            self.register_buffer("weight", weight.detach().float().clone(), persistent=False)
            self.register_buffer("bias", bias.detach().float().clone(), persistent=False)

    @classmethod
    @torch.no_grad()
    def of(cls, model: nn.Module, form: HeadForm, device: torch.device) -> "Head":
        if form.kind == "opaque":
            head = cls(torch.zeros(form.shape or ()), linear=False)
        else:
            head = cls(*weights_of(model, form))
        with torch.inference_mode(False):
            return head.to(float64_device(device))

    def own_copy(self) -> "Head":
        """Return a copy of this classification head, for an OOD detector to keep and modify.

        The copy's weights appear in its `state_dict`, so they are saved together with the detector.
        """
        with torch.inference_mode(False):
            head = copy.deepcopy(self)
        for name, tensor in list(head.named_buffers()):
            head.register_buffer(name, tensor)
        return head

    def forward(self, pooled: Tensor) -> Tensor:
        with exact_float32(pooled.device):
            return F.linear(pooled, self.weight, self.bias)


def weights_of(model: nn.Module, form: HeadForm) -> tuple[Tensor, Tensor]:
    if form.weight is not None:
        weight = matrices_of(model)[form.weight].float()
        weight = weight.T if form.transposed else weight
        weight = F.normalize(weight) if form.has_unit_rows else weight
        return form.scale * weight, weight.new_zeros(len(weight))
    layers: list[Any] = [model.get_submodule(name) for name in form.modules]
    weight = torch.cat([layer.weight.flatten(1).float() for layer in layers], dim=1)
    biases = [layer.bias.float() for layer in layers if layer.bias is not None]
    bias, share = sum(biases, weight.new_zeros(len(weight))), form.scale / len(layers)
    rows: Any = slice(None) if form.columns is None else list(form.columns)
    return share * weight[rows], share * bias[rows]


def vectors_of(module: nn.Module | None, taken: Tensor, count: Any) -> Tensor:
    """Reduce the input of a classification layer to one feature vector per image.

    A feature map is averaged over its positions, and a sequence over its tokens.

    Args:
        module: The classification layer, if there is one.
        taken: The layer's input for one batch.
        count: The number of images in the batch.
    """
    taken = taken.float()
    if isinstance(module, nn.Linear):
        rows = taken.reshape(count, -1, module.in_features)
        return rows[:, 0] if rows.shape[1] == 1 else rows.mean(dim=1)
    return taken.mean(dim=(2, 3)) if taken.ndim == 4 else taken.reshape(count, -1)


def matrices_of(model: nn.Module) -> dict[str, Tensor]:
    """Return the model's 2-D tensors by name: parameters, buffers and plain attributes."""
    tensors = dict(model.named_parameters(remove_duplicate=False))
    tensors |= dict(model.named_buffers(remove_duplicate=False))  # type: ignore[arg-type]
    for prefix, module in model.named_modules():
        for name, value in vars(module).items():
            if isinstance(value, Tensor):
                tensors[f"{prefix}.{name}".removeprefix(".")] = value  # type: ignore[assignment]
    return {name: tensor for name, tensor in tensors.items() if tensor.ndim == 2}
