"""The real ImageNet architectures and OpenOOD's layout, on small sets with untrained weights."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from protomask.models import backbones
from tests.helpers import colour_images, lively, read_csv, stripes, write_folder


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recipe", "arch", "clip"),
    [
        ("imagenet_mobilenet_v2", "torchvision:mobilenet_v2", 0.2),
        ("imagenet_resnet50", "torchvision:resnet50", 0.8),
        ("imagenet_vit_b16", "timm:vit_base_patch16_224", None),
    ],
)
def test_an_imagenet_recipe_runs_on_local_weights(recipe, arch, clip, cli):
    torch.manual_seed(0)
    torch.save(lively(backbones.build(arch, 3)).state_dict(), "model.pth")
    for seed, split in enumerate(("train", "val")):
        write_folder(Path("data/imagenet", split), *colour_images(3, seed), ["n01", "n02", "n03"])
    for seed, name in enumerate(
        ("iNaturalist/images", "SUN/images", "Places/images", "dtd/images/a")
    ):
        write_folder(Path("data", name), stripes(1, seed))
    flags = ["--ckpt", "model.pth", "--no-download", "--bootstrap", 0, "--out", "out"]
    printed = cli("evaluate", "--config", recipe, *flags, "--detectors", "all")
    sets = [row["ood_set"] for row in read_csv("out/results.csv") if row["detector"] == "himplos"]
    assert sets == ["inaturalist", "sun", "places", "textures", "average"]
    run = json.loads(Path("out/run.json").read_text())
    assert run["transform"]["size"] == 224 and run["detectors"]["himplos"]["p"] == 30
    if clip:
        assert run["detectors"]["himplos"]["clip"] == clip and "Left out" not in printed.err
    else:
        assert printed.err.count("signed features") == 2 and "Left out catalyst" in printed.err


def test_openoods_lists_with_near_and_far_averaged_apart(world, cli):
    far, near = ["mnist", "svhn", "texture", "places365"], ["cifar100", "tin"]
    (lists := Path("data/benchmark_imglist/cifar10")).mkdir(parents=True)
    sets = {"train_cifar10": colour_images(9, 0), "test_cifar10": colour_images(9, 1)}
    sets |= {f"test_{name}": (stripes(5, seed), [-1] * 5) for seed, name in enumerate(far + near)}
    for name, (images, labels) in sets.items():
        write_folder(Path("data/images_classic", name), images)
        lines = (f"{name}/{number:03}.png {label}\n" for number, label in enumerate(labels))
        (lists / f"{name}.txt").write_text("".join(lines))
    flags = ["--benchmark", "openood_cifar10", "--detectors", "himplos", "--no-download"]
    cli("evaluate", "--ckpt", world.ckpt, *flags, "--out", "out")
    auroc = {row["ood_set"]: float(row["auroc"]) for row in read_csv("out/results.csv")}
    assert list(auroc) == [*far, "average", *near, "average_near", "average_all"]
    for average, names in (("average", far), ("average_near", near)):
        assert auroc[average] == pytest.approx(np.mean([auroc[name] for name in names]), abs=1e-3)
