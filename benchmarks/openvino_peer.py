"""From files to `himplos` scores: protomask.evaluate against OpenVINO in float32 on the same cores.

Our time includes all set-up. OpenVINO's conversion and compilation are not timed, its pass runs
beside Pillow's decoding, and it stops at the logits. Weights are random.
It needs `pip install openvino`.
"""

import statistics
import sys
import warnings
from dataclasses import replace

import numpy as np
import torch
from jsonargparse import auto_cli
from timing import seconds

import protomask
from protomask.data.image_set import ImageSet
from protomask.data.sources import Sources
from protomask.models import backbones
from protomask.models.hardware import keep_freed_memory
from protomask.models.published import default_transform

sys.modules["openvino_telemetry"] = None  # it then reports nothing
import openvino  # noqa: E402

ARCHS = ["densenet", "resnet18", "torchvision:resnet50", "timm:deit_tiny_patch16_224"]
ARCHS += ["torchvision:mobilenet_v2", "timm:efficientnet_b0"]


def compare(arch: str, images: ImageSet, rounds: int) -> str:
    model, transform = backbones.build(arch, 10).eval(), default_transform(arch)
    size = 8 if transform.size <= 64 else 1
    example = torch.randn(size, *transform.shape)
    options = {"PERFORMANCE_HINT": "THROUGHPUT", "INFERENCE_PRECISION_HINT": "f32"}
    converted = openvino.convert_model(model, example_input=example, input=[list(example.shape)])
    queue = openvino.AsyncInferQueue(openvino.compile_model(converted, "CPU", options))
    mean, std = transform.constants(example.device).numpy()
    train, known, novel = (images.subset(range(part, len(images), 3)) for part in range(3))
    train = replace(train, labels=np.arange(len(train)) % 10)

    def theirs() -> None:
        for start in range(0, len(images) - size + 1, size):
            pixels = [
                transform.resize(images.picture(at)).numpy() for at in range(start, start + size)
            ]
            queue.start_async([(np.ascontiguousarray(pixels, np.float32) / 255 - mean) / std])
        queue.wait_all()

    def ours() -> None:
        options = {"detectors": "himplos", "transform": transform, "bootstrap": 0}
        protomask.evaluate(model, train, known, {"novel": novel}, **options)

    times = [(seconds(ours), seconds(theirs)) for _ in range(rounds)]
    rates = [len(images) / statistics.median(column) for column in zip(*times, strict=True)]
    ratio = statistics.median(peer / own for own, peer in times)
    return f"{arch:<30}{rates[0]:6.0f} against {rates[1]:4.0f} images/s {ratio:6.2f} x"


def main(folder: str, count: int = 1500, rounds: int = 3, archs: list[str] = ARCHS) -> None:
    """`folder` holds at least `count` pictures."""
    warnings.simplefilter("ignore")
    keep_freed_memory()
    images = replace(Sources().open(folder, count), labels=None, classes=None)
    for arch in archs:
        print(compare(arch, images, rounds), flush=True)


if __name__ == "__main__":
    auto_cli(main)
