"""Finding the folder of the feature cache that belongs to a model.

Models that differ only in a linear head have the same features, so they share a folder.
"""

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
    """Open the disk cache that holds a model's image features.

    Return two values: the cache, and a `Layout` that names the layers to read features from.

    Args:
        root: The folder that holds the caches of all models.
        model: The network.
        example: A batch of input for the model.
        head: The name of the model's classification layer, or None to find that layer
            automatically. If the `Layout` is already known, pass it here.
        spec: The model's description, if it comes from a checkpoint.
        conditions: The settings that affect the features, such as the preprocessing and the
            precision. Different settings get separate caches.
    """
    # Identifying the cache and the layout normally requires running the model. For a model that was
    # built from a `spec`, both are saved in a note, so that later runs can skip that step.
    note = None
    if spec and spec.arch != OWN and not isinstance(head, Layout):
        note = hash_of([conditions, weights_fingerprint(model), spec.arch, spec.config, head])
        for path in root.glob(f"features-*/{note}.json"):
            # A damaged note is ignored here, and written again below.
            with suppress(KeyError, TypeError, ValueError, IndexError):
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

    # Two models with equal weights and layers may still differ in forward(). So their outputs on
    # fixed test images are compared too.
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
