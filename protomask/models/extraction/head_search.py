"""Identify a model's classification head, by finding the layers that reproduce its logits."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from protomask.errors import InputError, option, some, unknown
from protomask.models.extraction.heads import HeadForm, matrices_of, vectors_of, weights_of
from protomask.models.passes import WatchedPass, logits_in, same

#: The number of module calls, at the end of a pass, that are searched for a cosine head's input.
_LAST_CALLS = 12


def find_head(
    model: nn.Module, seen: WatchedPass, count: int, named: str | None = None
) -> HeadForm:
    """Identify the model's classification head, and return a description of it.

    Candidate heads are tried until one reproduces the model's logits.

    Args:
        model: The classifier to examine.
        seen: The recorded input and output of every module during one forward pass.
        count: The number of images in that pass.
        named: The module name of the head, if the user specified it.
    """
    modules = dict(model.named_modules())
    if named is not None and named not in modules:
        raise unknown("module, as head,", named, filter(None, modules))
    called = list(dict.fromkeys(name for name, _ in reversed(seen.inputs)))
    layers = [name for name in called if _is_layer(modules[name]) and named in (None, name)]
    taken = {name: tensor for (name, _), tensor in seen.inputs.items()}
    own = logits_in(seen.output)
    is_logits = isinstance(own, Tensor) and own.is_floating_point() and own.numel() % count == 0
    own = own.reshape(count, -1) if is_logits else None

    def logits(form: HeadForm) -> Tensor:
        source = {n: t for (n, _), t in seen.outputs.items()} if form.after else taken
        pooled = form.pooled(model, [source[name] for name in form.modules], count)
        return F.linear(pooled, *weights_of(model, form))

    plain = [
        HeadForm((name,)) for name in layers if _takes_vectors(modules[name], taken[name], count)
    ]
    if own is not None:
        for form in _forms(plain, own, logits):
            if same(logits(form), own):
                # A layer that the user named is read as it is, ignoring any temperature after it.
                return replace(form, scale=1.0) if named and form.scale > 0 else form
        for form in _cosines(model, seen, own, named):
            form = replace(form, scale=_ratio(logits(form), own))
            if form.scale > 0 and same(logits(form), own):
                return form
    if named and plain:
        _check_prediction_kept(named, logits(plain[0]), seen.output, own)
        return plain[0]
    as_wide = [f.modules[0] for f in plain[:8] if own is not None and logits(f).shape == own.shape]
    last = named or next(iter(as_wide), None)
    if own is not None and last in taken and (named or not _is_normalised(own)):
        width = vectors_of(modules[last], taken[last], count).shape[1]
        softmax = _is_normalised(own) and bool(own.min() >= 0)
        return HeadForm((last,), "opaque", shape=(own.shape[1], width), softmax=softmax)
    if own is not None and not _is_normalised(own):
        encoder = _encoder_before_own_code(model, seen, own, named)
        if encoder:
            return encoder
    if named is not None:
        raise InputError(f"'{named}' does not turn one feature vector per image into logits.")
    advised = layers or called[1:] or [""]
    found = "It calls no nn.Linear."
    if layers:
        found = f"The last linear layers are: {some(layers, 3)}."
    raise InputError(
        "No layer gives this model's output as logits. If a softmax or another step follows the "
        f"head, name the head, as in {option('head', advised[0])}. " + found
    )


def _forms(
    single_layers: list[HeadForm], model_output: Tensor, logits: Callable[[HeadForm], Tensor]
) -> Iterator[HeadForm]:
    """Yield guesses at how the model's final linear layers produce its logits, simplest first.

    The guesses are that the logits are:

    1. The output of a single layer.
    2. The mean or the sum of the outputs of the last two layers.
    3. The last layer's output, multiplied by a constant.
    4. A subset of the last layer's outputs.

    Args:
        single_layers: One guess for each candidate layer, starting from the model's last layer.
        model_output: The output that the model really produced.
        logits: A function that computes the logits that a guess would produce.
    """
    if not single_layers:
        return
    yield from single_layers[:8]
    last = logits(single_layers[0])
    if len(single_layers) > 1 and logits(single_layers[1]).shape == last.shape:
        pair = HeadForm(single_layers[1].modules + single_layers[0].modules)
        yield from (pair, replace(pair, scale=2.0))
    if last.shape == model_output.shape:
        yield replace(single_layers[0], scale=_ratio(last, model_output))
    if model_output.shape[1] <= last.shape[1] and model_output.shape[1] * last.shape[1] <= 2**26:
        gaps = torch.cdist(model_output.T.float().cpu(), last.T.cpu(), p=1)
        yield replace(single_layers[0], columns=tuple(gaps.argmin(dim=1).tolist()))


def _cosines(
    model: nn.Module, seen: WatchedPass, own: Tensor, named: str | None
) -> Iterator[HeadForm]:
    count, classes = own.shape
    places = []
    for after, tensors in ((False, seen.inputs), (True, seen.outputs)):
        last_calls = {name: tensor for (name, _), tensor in list(tensors.items())[-_LAST_CALLS:]}
        for module, tensor in reversed(last_calls.items()):
            is_vectors = tensor.ndim > 1 and tensor.numel() == count * tensor.shape[1]
            if (is_vectors or (after and tensor.ndim == 4)) and (
                named is None or (module == named and not after)
            ):
                places.append((module, tensor.shape[1], after))
    for name, weight in reversed(matrices_of(model).items()):
        for module, width, after in places:
            form = HeadForm((module,), "cosine", weight=name, after=after)
            for has_unit_rows in (True, False):
                if weight.shape == (classes, width):
                    yield replace(form, has_unit_rows=has_unit_rows)
                if weight.shape == (width, classes):
                    yield replace(form, has_unit_rows=has_unit_rows, transposed=True)


def _encoder_before_own_code(
    model: nn.Module, seen: WatchedPass, model_output: Tensor, named: str | None
) -> HeadForm | None:
    """Describe where to read the features and logits of a model that has no final linear layer.

    For example, a model's `forward` may return `100 * normalize(encoder(x)) @ text.T`. The returned
    `HeadForm` then takes the features from the output of `encoder`, which is the last module to
    run. It takes the logits from the model's own output.

    Return None if `model_output` seems to hold features rather than logits.
    """
    count, classes = model_output.shape
    outputs = [(name, tensor) for (name, _), tensor in seen.outputs.items() if name]
    if named is not None:
        outputs = [(name, tensor) for name, tensor in outputs if name == named]
    if not outputs:
        return None
    name, features = outputs[-1]
    if features.ndim not in (2, 4) or len(features) != count:
        return None
    width = features.shape[1]
    shapes = {tuple(matrix.shape) for matrix in matrices_of(model).values()}
    has_class_matrix = classes != width and bool(shapes & {(classes, width), (width, classes)})
    # An output whose width is a multiple of the features' is probably just those features,
    # pooled or concatenated.
    if classes % width == 0 and not has_class_matrix:
        return None
    return HeadForm((name,), "opaque", after=True, shape=(classes, width))


def _is_layer(module: nn.Module) -> bool:
    pointwise = (
        isinstance(module, nn.Conv2d) and module.kernel_size == (1, 1) and module.groups == 1
    )
    return pointwise or isinstance(module, nn.Linear)


def _takes_vectors(module: Any, taken: Tensor, count: int) -> bool:
    return taken.numel() % (count * module.weight.shape[1]) == 0


def _ratio(ours: Tensor, own: Tensor) -> float:
    ours, own = ours.cpu().double(), own.cpu().double()
    return float((ours * own).sum() / ours.square().sum().clamp(min=1e-300))


def _is_normalised(model_output: Tensor) -> bool:
    """Return True if the model's output is probabilities or log-probabilities, not raw logits."""
    model_output = model_output.float()
    ones = model_output.new_ones(len(model_output))
    if model_output.min() >= 0 and model_output.max() <= 1:
        return model_output.shape[1] == 1 or same(model_output.sum(dim=1), ones.half())
    return model_output.shape[1] > 1 and bool(model_output.logsumexp(dim=1).abs().max() < 1e-2)


def _check_prediction_kept(
    name: str, logits: Tensor, output: Any, output_matrix: Tensor | None
) -> None:
    """Check that the whole model predicts the same class as its classification head does.

    A model may post-process the head's logits. Softmax, sigmoid, temperature scaling and argmax are
    accepted, because they preserve the predicted class. Anything else raises an `InputError`.

    Args:
        name: The module name of the classification head.
        logits: The head's output.
        output: The whole model's output, such as a tensor, a tuple or a dict.
        output_matrix: The same output as an N x classes tensor, or None if it cannot be converted.
    """
    if any(same(logits, leaf) for leaf in tree_leaves(output)):
        return
    if output_matrix is None and isinstance(output, Tensor):
        if output.flatten().tolist() == logits.argmax(dim=1).tolist():
            return
    elif output_matrix is not None and output_matrix.shape == logits.shape:
        spread = output_matrix.float().log() if output_matrix.min() > 0 else output_matrix.float()
        spread, centred = (x - x.mean(dim=1, keepdim=True) for x in (spread, logits))
        scale = _ratio(centred, spread)
        tempered = scale > 0 and same(scale * centred, spread.half())
        if (
            tempered
            or same(logits.softmax(dim=1), output_matrix)
            or same(logits.sigmoid(), output_matrix)
        ):
            return
    raise InputError(
        f"The model does something after '{name}' that may change its prediction. Name the module "
        "that contains both the head and that step, or remove the step from the model."
    )
