"""Compare the speed of `protomask.evaluate` with plain OpenVINO, in float32 on the same cores.

protomask's time runs from image files to `himplos` scores, and includes all set-up, the fit and the
metrics. OpenVINO runs while Pillow decodes the files, and computes only the logits. All weights
except DINOv2's are random. The script needs the extras `fast`, `timm` and `transformers`.
"""

import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from jsonargparse import auto_cli
from timing import seconds

import protomask
from protomask.data.image_set import ImageSet
from protomask.data.sources import Sources
from protomask.jobs.embed import with_new_head
from protomask.jobs.finetune import BACKBONE
from protomask.models import backbones
from protomask.models.fast import runtime
from protomask.models.hardware import keep_freed_memory
from protomask.models.loading.overrides import open_classifier
from protomask.models.loading.published import default_transform
from protomask.silence import quietly

ARCHS = ["densenet", "resnet18", "torchvision:resnet50", "timm:deit_tiny_patch16_224"]
ARCHS += ["torchvision:mobilenet_v2", "timm:efficientnet_b0", "dinov2"]


def peer_graph(model: torch.nn.Module, example: torch.Tensor) -> bytes:
    with quietly():
        return torch.onnx.export(model, (example,), verbose=False).model_proto.SerializeToString()


def peer_queue(graph: bytes) -> Any:
    openvino = runtime.import_openvino()
    options = {"PERFORMANCE_HINT": "THROUGHPUT", "INFERENCE_PRECISION_HINT": "f32"}
    core = openvino.Core()
    return openvino.AsyncInferQueue(core.compile_model(core.read_model(graph), "CPU", options))


def compare(arch: str, images: ImageSet, cache: Path, rounds: int) -> str:
    if arch == "dinov2":
        model, spec = with_new_head(
            open_classifier(BACKBONE, needs_head=False), tuple("0123456789")
        )
        transform = spec.transform
    else:
        model, transform = backbones.build(arch, 10).eval(), default_transform(arch)
    size = 8 if transform.size <= 64 else 1
    example = torch.randn(size, *transform.shape)
    graph = peer_graph(model, example)
    queue = peer_queue(graph)
    mean, std = transform.constants(torch.device("cpu")).numpy()
    train, known, novel = (images.subset(range(part, len(images), 3)) for part in range(3))
    train = replace(train, labels=np.arange(len(train)) % 10)

    def peer() -> None:
        for start in range(0, len(images) - size + 1, size):
            pixels = [
                transform.resize(images.image(at)).numpy() for at in range(start, start + size)
            ]
            queue.start_async([(np.ascontiguousarray(pixels, np.float32) / 255 - mean) / std])
        queue.wait_all()

    def ours(tuned: bool = True) -> float:
        """Time one evaluation, after deleting the cached features but not the exported graph."""
        for file in cache.glob("*/*.safetensors"):
            file.unlink()
        options = {"transform": transform, "bootstrap": 0, "tuned": tuned, "cache_dir": cache}
        sets = train, known, {"novel": novel}
        return seconds(lambda: protomask.evaluate(model, *sets, detectors="himplos", **options))

    # A small first evaluation keeps the imports out of the timings.
    few = [part.spread(10) for part in (known, novel)]
    protomask.evaluate(model, None, few[0], {"novel": few[1]}, detectors="msp", transform=transform)
    exporting = seconds(lambda: peer_graph(model, example))
    compiling = seconds(lambda: peer_queue(graph))
    first = ours()
    theirs, cached = np.array([(seconds(peer), ours()) for _ in range(rounds)]).T
    with mock.patch.object(runtime, "is_installed", lambda: False):
        without = ours()
    plain = ours(tuned=False)
    ratios = theirs / cached
    cells = [
        arch,
        f"{len(images) / theirs.mean():.0f}",
        f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})",
        f"{np.median((theirs + compiling) / cached):.2f}",
        f"{theirs[0] / first:.2f}",
        f"{(theirs[0] + exporting + compiling) / first:.2f}",
        f"{theirs[-1] / without:.2f}",
        f"{theirs[-1] / plain:.2f}",
    ]
    return f"| {' | '.join(cells)} |"


def main(folder: str, count: int = 1500, archs: list[str] = ARCHS, rounds: int = 3) -> None:
    """Print protomask's speed relative to OpenVINO's for each architecture.

    `folder` must hold at least `count` images. The columns "like for like" include OpenVINO's
    set-up time too.
    """
    warnings.simplefilter("ignore")
    keep_freed_memory()
    images = replace(Sources().open(folder, count), labels=None, classes=None)
    runs = "Graph cached | like for like | First run | like for like | No extra | Plain"
    print(f"| Network | Peer, a second | {runs} |")
    for arch in archs:
        with tempfile.TemporaryDirectory() as cache:
            print(compare(arch, images, Path(cache), rounds), flush=True)


if __name__ == "__main__":
    auto_cli(main)
