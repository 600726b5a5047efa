"""Time the model's forward pass in plain PyTorch and in protomask's optimised (tuned) form."""

from pathlib import Path

import torch
from jsonargparse import auto_cli
from timing import race, timed

from protomask.models.extraction.features import EXTRAS, Extractor
from protomask.models.extraction.layout import find_layout
from protomask.models.fast.tuned import TunedExtractor
from protomask.models.hardware import has_bfloat16
from protomask.models.loading.checkpoints import load_classifier


@torch.inference_mode()
def main(ckpt: str, rounds: int = 7) -> None:
    model, images = load_classifier(Path(ckpt)).model, torch.randn(128, 3, 32, 32)
    layout = find_layout(model, images[:2])
    exact, reduced = (TunedExtractor(model, layout, t) for t in (torch.float32, torch.bfloat16))
    exact.expect(10**6)
    rivals = {
        "plain eager, batch 128": lambda: model(images),
        "plain eager, batch 16": lambda: [model(part) for part in images.split(16)],
        "tuned, float32": lambda: exact(images),
        "tuned, float32, with all that is cached": lambda: exact(images, EXTRAS),
    }
    if has_bfloat16("cpu"):
        rivals["tuned, bfloat16"] = lambda: reduced(images)
    race({name: timed(work) for name, work in rivals.items()}, rounds, len(images))
    plain = Extractor(model, layout)(images).pooled
    error = (exact(images).pooled - plain).abs().max() / plain.abs().max()
    print(f"Largest float32 feature difference, over the largest feature: {error:.1e}")


if __name__ == "__main__":
    auto_cli(main)
