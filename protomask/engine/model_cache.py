"""Which folder of the feature cache belongs to a model. A linear head plays no part in that."""

from contextlib import suppress
from dataclasses import asdict
from itertools import count
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from protomask.data.fingerprints import weights_fingerprint
from protomask.engine.cache import FeatureCache, hash_of, read_notes
from protomask.models.backbones import OWN, ModelSpec
from protomask.models.extraction.features import Extractor
from protomask.models.extraction.layout import Layout, find_layout
from protomask.models.hardware import device_of
from protomask.models.passes import close, probe_images


@torch.no_grad()
def open_cache(
    root: Path,
    model: nn.Module,
    example: Tensor,
    head: str | Layout | None,
    spec: ModelSpec | None,
    conditions: list[Any],
) -> tuple[FeatureCache, Layout]:
    """`conditions` are all else that the features depend on, such as the transform.

    A model that we have built from a `spec` leaves a note, so a repeated run never calls it.
    """
    note = None
    if spec and spec.arch != OWN and not isinstance(head, Layout):
        note = hash_of([conditions, weights_fingerprint(model), spec.arch, spec.config, head])
        for path in root.glob(f"features-*/{note}.json"):
            with suppress(KeyError, TypeError, ValueError, IndexError):  # a damaged one is redone
                cache = FeatureCache(root, path.parent.name.removeprefix("features-"))
                return cache, Layout.from_dict(read_notes(path))

    layout = head if isinstance(head, Layout) else find_layout(model, example, head)
    ignored = layout.head.modules if layout.head.kind == "linear" and not layout.head.after else ()
    weights = weights_fingerprint(model, without=ignored)
    layers = [layer for name, layer in model.named_modules() if name not in ignored]
    identity = [conditions, weights, [type(each).__name__ + each.extra_repr() for each in layers]]
    probe = probe_images(example.shape[1:]).to(device_of(model))
    features = Extractor(model, layout)(probe)
    answer = (features.pooled if ignored else torch.cat(features[:2], dim=1)).cpu()

    # Equal weights and layers may hide another forward(), which only its output can show.
    for variant in count():
        cache = FeatureCache(root, hash_of([identity, variant]))
        kept = read_notes(cache.folder / "model.json").get("answer")
        if kept is None:
            title = f"{spec.name if spec else type(model).__name__}, weights {weights[:8]}"
            cache.save_notes("model", {"model": title, "answer": answer.tolist()})
        if kept is None or close(torch.tensor(kept), answer, 1e-5):
            break
    if note:
        cache.save_notes(note, asdict(layout))
    return cache, layout
