"""A model's head: which features it takes, and how it turns them into the model's own logits."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from protomask.errors import InputError, some, unknown, warn
from protomask.models.hardware import exact_float32, float64_device, no_autocast
from protomask.models.passes import Tap, Watched, logits_in, same

#: How many of a pass's last calls are searched for a cosine head's features.
_LAST_CALLS = 12


@dataclass(frozen=True)
class HeadForm:
    """`linear`: the mean of the `modules`, each a Linear or a 1 x 1 convolution, times `scale`.

    `cosine`: `scale` times the cosine between the features and the rows of the parameter `weight`.
    `opaque`: anything else, whose logits are taken from the model's output.
    """

    modules: tuple[str, ...]
    kind: str = "linear"
    scale: float = 1.0
    #: The layer's outputs that the model keeps, in its order.
    columns: tuple[int, ...] | None = None
    weight: str | None = None
    transposed: bool = False
    #: Whether the features are the module's output, not its input.
    after: bool = False
    #: Of an opaque head: its classes and features, and whether the model gives probabilities.
    shape: tuple[int, ...] | None = None
    softmax: bool = False

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "HeadForm":
        values: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()}
        return cls(**values)

    def pooled(self, model: nn.Module, taken: Sequence[Tensor], count: Any) -> Tensor:
        """One feature vector an image, from what the `modules` took."""
        parts = [
            _vectors(model.get_submodule(name), tensor, count)
            for name, tensor in zip(self.modules, taken, strict=True)
        ]
        pooled = parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)
        return F.normalize(pooled) if self.kind == "cosine" else pooled

    def own_logits(self, output: Any, count: Any) -> Tensor:
        logits = logits_in(output).reshape(count, -1).float()
        logits = logits.clamp(min=torch.finfo().tiny).log() if self.softmax else logits
        return F.pad(logits, (1, 0)) if logits.shape[1] == 1 else logits


class Head(nn.Module):
    """The head as one linear layer: a copy. A missing bias is zero.

    Where the model's head is not `linear`, the weights are zeros that only give its shape.
    """

    weight: Tensor
    bias: Tensor

    def __init__(self, weight: Tensor, bias: Tensor | None = None, linear: bool = True) -> None:
        super().__init__()
        bias = weight.new_zeros(len(weight)) if bias is None else bias
        #: One logit z stands for the logits 0 and z.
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
            head = cls(*_weights(model, form))
        with torch.inference_mode(False):
            return head.to(float64_device(device))

    def forward(self, pooled: Tensor) -> Tensor:
        with no_autocast(pooled.device), exact_float32(pooled.device):
            return F.linear(pooled, self.weight, self.bias)


def find_head(model: nn.Module, seen: Watched, count: int, named: str | None = None) -> HeadForm:
    """The first form that gives the model's output on the watched pass of `count` images."""
    modules = dict(model.named_modules())
    if named is not None and named not in modules:
        raise unknown("module, as head,", named, modules)
    called = list(dict.fromkeys(name for name, _ in reversed(seen.inputs)))
    layers = [name for name in called if _is_layer(modules[name]) and named in (None, name)]
    taken = {name: tensor for (name, _), tensor in seen.inputs.items()}
    own = logits_in(seen.output)
    is_logits = isinstance(own, Tensor) and own.is_floating_point() and own.numel() % count == 0
    own = own.reshape(count, -1) if is_logits else None

    def logits(form: HeadForm) -> Tensor:
        source = {n: t for (n, _), t in seen.outputs.items()} if form.after else taken
        pooled = form.pooled(model, [source[name] for name in form.modules], count)
        return F.linear(pooled, *_weights(model, form))

    plain = [
        HeadForm((name,)) for name in layers if _takes_vectors(modules[name], taken[name], count)
    ]
    if own is not None:
        for form in _forms(plain, own, logits) if plain else ():
            if same(logits(form), own):
                # A named layer has always been read as it is, whatever temperature follows.
                return replace(form, scale=1.0) if named and form.scale > 0 else form
        for form in _cosines(model, seen, own, named):
            form = replace(form, scale=_ratio(logits(form), own))
            if form.scale > 0 and same(logits(form), own):
                return form
    if named and plain:
        _warn_unless_kept(named, logits(plain[0]), seen.output, own)
        return plain[0]
    as_wide = [f.modules[0] for f in plain[:8] if own is not None and logits(f).shape == own.shape]
    last = named or next(iter(as_wide), None)
    if own is not None and last in taken and (named or not _is_normalised(own)):
        width = _vectors(modules[last], taken[last], count).shape[1]
        softmax = _is_normalised(own) and bool(own.min() >= 0)
        return HeadForm((last,), "opaque", shape=(own.shape[1], width), softmax=softmax)
    if named is not None:
        raise InputError(f"'{named}' does not turn one feature vector an image into logits.")
    advised = layers or called[1:] or [""]
    raise InputError(
        "No layer gives this model's output as logits. If a softmax or another step follows the "
        f"head, name the head, as in head='{advised[0]}' or --head {advised[0]}. "
        + (f"The last linear layers are: {some(layers, 3)}." if layers else "It has no nn.Linear.")
    )


def _forms(
    plain: list[HeadForm], own: Tensor, logits: Callable[[HeadForm], Tensor]
) -> Iterator[HeadForm]:
    """One layer; two averaged; then the last with a scale, or with some of its outputs."""
    yield from plain[:8]
    last = logits(plain[0])
    if len(plain) > 1 and logits(plain[1]).shape == last.shape:
        pair = HeadForm(plain[1].modules + plain[0].modules)
        yield from (pair, replace(pair, scale=2.0))
    if last.shape == own.shape:
        yield replace(plain[0], scale=_ratio(last, own))
    if own.shape[1] <= last.shape[1] and own.shape[1] * last.shape[1] <= 2**26:
        gaps = torch.cdist(own.T.float().cpu(), last.T.cpu(), p=1)
        yield replace(plain[0], columns=tuple(gaps.argmin(dim=1).tolist()))


def _cosines(model: nn.Module, seen: Watched, own: Tensor, named: str | None) -> Iterator[HeadForm]:
    count, classes = own.shape
    places: list[tuple[Tap, Tensor, bool]] = [
        (tap, tensor, after)
        for after, tensors in ((False, seen.inputs), (True, seen.outputs))
        for tap, tensor in list(tensors.items())[: -_LAST_CALLS - 1 : -1]
        if named is None or (tap[0] == named and not after)
    ]
    for name, weight in reversed(list(model.named_parameters())):
        for (module, _), tensor, after in places:
            width = tensor.numel() // count
            form = HeadForm((module,), "cosine", weight=name, after=after)
            if weight.shape == (classes, width):
                yield form
            if weight.shape == (width, classes):
                yield replace(form, transposed=True)


def _weights(model: nn.Module, form: HeadForm) -> tuple[Tensor, Tensor]:
    if form.weight is not None:
        weight = model.get_parameter(form.weight).float()
        weight = weight.T if form.transposed else weight
        return form.scale * F.normalize(weight), weight.new_zeros(len(weight))
    layers: list[Any] = [model.get_submodule(name) for name in form.modules]
    weight = torch.cat([layer.weight.flatten(1).float() for layer in layers], dim=1)
    biases = [layer.bias.float() for layer in layers if layer.bias is not None]
    bias, share = sum(biases, weight.new_zeros(len(weight))), form.scale / len(layers)
    rows: Any = slice(None) if form.columns is None else list(form.columns)
    return share * weight[rows], share * bias[rows]


def _is_layer(module: nn.Module) -> bool:
    pointwise = (
        isinstance(module, nn.Conv2d) and module.kernel_size == (1, 1) and module.groups == 1
    )
    return pointwise or isinstance(module, nn.Linear)


def _takes_vectors(module: Any, taken: Tensor, count: int) -> bool:
    return taken.numel() % (count * module.weight.shape[1]) == 0


def _vectors(module: nn.Module, taken: Tensor, count: Any) -> Tensor:
    """A layer that acts on each place of a map or each token sees, on average, their mean."""
    taken = taken.float()
    if isinstance(module, nn.Linear):
        rows = taken.reshape(count, -1, module.in_features)
        return rows[:, 0] if rows.shape[1] == 1 else rows.mean(dim=1)
    return taken.mean(dim=(2, 3)) if taken.ndim == 4 else taken.reshape(count, -1)


def _ratio(ours: Tensor, own: Tensor) -> float:
    ours, own = ours.cpu().double(), own.cpu().double()
    return float((ours * own).sum() / ours.square().sum().clamp(min=1e-300))


def _is_normalised(own: Tensor) -> bool:
    """Whether these are probabilities or their logarithms, in which the logits' level is lost."""
    own = own.float()
    ones = own.new_ones(len(own))
    if own.min() >= 0 and own.max() <= 1:
        return own.shape[1] == 1 or same(own.sum(dim=1), ones.half())
    return own.shape[1] > 1 and bool(own.logsumexp(dim=1).abs().max() < 1e-2)


def _warn_unless_kept(name: str, logits: Tensor, output: Any, own: Tensor | None) -> None:
    """The steps that leave the predicted class as it is: a softmax, a sigmoid, a temperature."""
    if any(same(logits, leaf) for leaf in tree_leaves(output)):
        return
    if own is None and isinstance(output, Tensor):
        if output.flatten().tolist() == logits.argmax(dim=1).tolist():
            return
    elif own is not None and own.shape == logits.shape:
        spread = own.float().log() if own.min() > 0 else own.float()
        spread, centred = (x - x.mean(dim=1, keepdim=True) for x in (spread, logits))
        scale = _ratio(centred, spread)
        tempered = scale > 0 and same(scale * centred, spread.half())
        if tempered or same(logits.softmax(dim=1), own) or same(logits.sigmoid(), own):
            return
    warn(
        f"The model does something after '{name}' that may change its prediction. Labels and "
        "scores are that layer's, not the model's. Name the module that holds both to follow it."
    )
