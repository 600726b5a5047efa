"""Test protomask on one small model of every torchvision and timm family, with random weights.

A family works if protomask's logits equal the model's own, and `himplos` can be fitted and run.

Usage: python benchmarks/families.py [FAMILY ...]
"""

import contextlib
import re
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator

import timm
import torch
import torchvision
from torch import nn

import protomask
from protomask.models import backbones
from protomask.models.extraction.features import Extractor
from protomask.models.extraction.layout import find_layout
from protomask.models.loading.published import default_transform
from protomask.models.passes import logits_in

CLASSES = 3
_MOST_PARAMETERS = 150e6
#: Patterns in a model's name that suggest its size, beginning with the smallest.
_TIERS = [
    "test|zepto|atto|femto|pico|nano|micro|xxs",
    r"tiny|mini|xs|_ti?\d?(_|$)|[bfm]0",
    "small|_s",
]
_LARGE = "large|huge|giant|enormous|so400m|_[x]?l(_|$)|7b"


def families() -> Iterator[tuple[str, list[str]]]:
    by_module = defaultdict(list)
    for name in torchvision.models.list_models(torchvision.models):
        module = torchvision.models.get_model_builder(name).__module__.rpartition(".")[2]
        by_module[f"torchvision:{module}"].append(f"torchvision:{name}")
    yield from by_module.items()
    for module in timm.list_modules():
        yield f"timm:{module}", [f"timm:{name}" for name in timm.list_models(module=module)]


def smallest(names: list[str]) -> str:
    """Return the name of the smallest model in a family, by parameters times input pixels.

    Only the three models whose names suggest the smallest size are measured.
    """

    def size(name: str) -> float:
        try:
            with torch.device("meta"):
                weights = backbones.build(name, CLASSES).parameters()
            return sum(map(torch.numel, weights)) * default_transform(name).shape[1] ** 2
        except Exception:
            return float("inf")

    def promise(name: str) -> list[bool]:
        return [bool(re.search(_LARGE, name)), *(not re.search(tier, name) for tier in _TIERS)]

    return min(sorted(names, key=promise)[:3], key=size)


@torch.no_grad()
def lively_member(name: str, side: int = 128) -> tuple[nn.Module, torch.Tensor] | None:
    """Build the named model with random weights, and return it with a batch that it accepts.

    The head and the BatchNorm statistics are initialised so that the logits depend on the input.
    Return None if the model is too large.
    """
    with (
        torch.device("meta"),
        contextlib.suppress(RuntimeError, NotImplementedError),
    ):  # Not all models can be built on the meta device.
        if sum(map(torch.numel, backbones.build(name, CLASSES).parameters())) > _MOST_PARAMETERS:
            return None
    torch.manual_seed(0)
    model, images = backbones.build(name, CLASSES), torch.randn(CLASSES, 3, side, side)
    try:
        model.eval()(images[:1])
    except Exception:  # This model accepts only its own input size.
        images = torch.randn(CLASSES, *default_transform(name).shape)
    # A head of zeros, or BatchNorm without statistics, would make the comparison meaningless.
    for module in model.modules():
        if isinstance(module, nn.Linear | nn.Conv2d) and len(module.weight) == CLASSES:
            module.reset_parameters()
        if isinstance(module, nn.modules.batchnorm._BatchNorm):  # noqa: SLF001
            module.momentum = 1.0
    model.train()(images)
    return model.eval(), images


@torch.no_grad()
def outcome(name: str) -> str:
    member = lively_member(name)
    if member is None:
        return "not run: it has no small member"
    model, images = member
    own = logits_in(model(images))
    try:
        ours = Extractor(model, find_layout(model, images[:2]))(images).logits
        if not (ours - own).abs().max() <= 1e-3 * own.abs().max():
            return "WRONG LOGITS"
        scores = protomask.fit(model, [(images, torch.arange(CLASSES))], "himplos").score(
            images[:1]
        )
    except protomask.InputError as error:
        return f"refused: {error}"
    return "works" if scores.isfinite().all() else "NOT FINITE"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    outcomes = []
    for family, names in families():
        if names and (family in sys.argv or len(sys.argv) == 1):
            member = smallest(names)
            try:
                outcomes.append(outcome(member))
            except Exception as error:
                outcomes.append(f"CRASHED: {error!r:.150}")
            print(f"{family:<38}{member.partition(':')[2]:<42}{outcomes[-1]}", flush=True)
    print(f"{outcomes.count('works')} of {len(outcomes)} families work.")
