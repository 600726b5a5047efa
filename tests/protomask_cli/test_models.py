"""The user's own architecture, networks that share their keys, and flags that have no effect."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import protomask
from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.transform import CIFAR
from protomask.models import backbones
from protomask.models.loading.checkpoints import load_classifier
from protomask.models.loading.overrides import open_classifier
from protomask.models.loading.variants import pick_variant
from tests.helpers import NORMALISED, colour_images, lively, read_csv, small_cnn, stripes

NETS = """
from torch import nn
from datamodules import WIDTH

class Net(nn.Sequential):
    def __init__(self, num_classes=10, softmax=False):
        layers = nn.Conv2d(3, WIDTH, 3), nn.ReLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten()
        super().__init__(*layers, nn.Linear(WIDTH, num_classes), *[nn.Softmax(1)] * softmax)

def with_softmax():
    return Net(3, softmax=True)

def needy(depth):
    pass
"""
ARCH = ["--arch", "code/nets.py:Net"]


@pytest.fixture
def trained(world, cli):
    """The user's file imports a neighbour that has the name of one of our packages."""
    Path("code").mkdir()
    Path("code/nets.py").write_text(NETS)
    Path("code/datamodules.py").write_text("WIDTH = 8")
    path = sys.path.copy()
    cli("train", "--train", world.train, *ARCH, "--epochs", 3, "--batch-size", 10, "--out", "run")
    assert sys.path == path
    torch.save(torch.load("run/weights.ckpt")["state_dict"], "bare.pt")
    return load_classifier("bare.pt", ARCH[1]).model


@pytest.mark.slow
def test_every_command_takes_the_users_architecture(trained, world, cli, refusal):
    sets = [*world.sets[2:], "--detectors", "energy", "--out", "out"]
    images = CIFAR.normalize(torch.from_numpy(stripes(23, 2)).permute(0, 3, 1, 2))
    expected = trained(images).logsumexp(dim=1).detach()
    for flags in (
        ["run/weights.ckpt", *ARCH],
        ["bare.pt", *ARCH, *NORMALISED],
        ["bare.pt", "--arch", "code/nets.py:with_softmax", "--head", 4, *NORMALISED],
    ):
        cli("evaluate", *sets, "--ckpt", *flags)
        np.testing.assert_allclose(np.load("out/scores/energy/stripes.npy"), expected, rtol=1e-5)
    cli("study", "ablation", *world.sets[2:], "--ckpt", "bare.pt", *ARCH, *NORMALISED)
    assert "--transform.mean '[0.4914," in refusal("evaluate", *sets, "--ckpt", "bare.pt", *ARCH)
    cli("train", "--config", "run/recipe.yaml", *ARCH, "--resume", "--epochs", 4)
    printed = cli(
        "calibrate", *world.model[2:], "--ckpt", "bare.pt", *ARCH, *NORMALISED, "--out", "a.guard"
    ).out
    predict = ["predict", world.folder / "noise", "--guard", "a.guard"]
    assert " ".join(ARCH) in printed and " ".join(ARCH) in refusal(*predict)
    assert len(cli(*predict, *ARCH).out.splitlines()) == 18
    cli("export", "--guard", "a.guard", *ARCH)


def test_code_is_never_taken_from_a_file(trained, world, refusal):
    Path("code/nets.py").write_text("open('ran', 'w')")
    Path("a.yaml").write_text("arch: code/nets.py:Net")
    assert "may not name code" in refusal("evaluate", "--config", "a.yaml")
    assert " ".join(ARCH) in refusal("evaluate", "--ckpt", "run/weights.ckpt", *world.sets[2:])
    assert not Path("ran").exists()


def test_mistakes_in_the_flag_are_named(trained, refusal):
    for arch, message in (
        ("code/nets.py:Nett", "Did you mean 'Net'"),
        ("absent.py:Net", "does not exist"),
        ("absent.module:Net", "ModuleNotFoundError"),
        ("code/nets.py:needy", "needs the arguments depth"),
        ("torchvision.models:resnet18", "does not fit"),
    ):
        assert message in refusal("evaluate", "--ckpt", "bare.pt", "--arch", arch)


def test_labelled_images_tell_networks_with_the_same_keys_apart():
    torch.manual_seed(0)
    model = lively(backbones.build("resnet18", 3, config={"max_pool": True}))
    images, labels = map(torch.from_numpy, colour_images(30, 0))
    images, head, model.fc = images.permute(0, 3, 1, 2), model.fc, torch.nn.Identity()
    with torch.no_grad():  # a head that fits these very features
        features = model(CIFAR.normalize(images))
        head.weight.copy_((features.pinverse() @ (9 * torch.eye(3)[labels])).T)
        head.bias.zero_()
    model.fc = head
    torch.save(model.state_dict(), "model.pt")
    found = pick_variant(load_classifier("model.pt"), ImageSet("set", *colour_images(30, 0)))
    assert "max-pool" in found.kind and found.spec.config == {"max_pool": True}
    with pytest.raises(protomask.InputError, match="Give labelled image"):
        pick_variant(load_classifier("model.pt"), ImageSet("set", stripes(3, 0)))

    undecided = ImageSet("set", stripes(3, 0), np.arange(3))
    with pytest.raises(protomask.InputError, match="do not tell which was trained"):
        pick_variant(load_classifier("model.pt"), undecided)
    assert pick_variant(load_classifier("model.pt"), undecided, "resnet18").spec.config == {}


@pytest.mark.parametrize("transform_input", [True, False])
def test_labelled_images_tell_whether_a_googlenet_transforms_its_input(transform_input):
    import torchvision

    torch.manual_seed(0)
    options = {"aux_logits": False, "init_weights": False, "transform_input": transform_input}
    model = lively(torchvision.models.googlenet(num_classes=3, **options))
    images, labels = torch.randint(256, (30, 3, 32, 32), dtype=torch.uint8), torch.arange(30) % 3
    torch.save(model.state_dict(), "model.pt")
    load = partial(open_classifier, "model.pt", "torchvision:googlenet", transform={"size": 32})
    pictures = ImageSet("set", images.permute(0, 2, 3, 1).numpy(), labels.numpy())
    pixels = load().spec.transform.normalize(pictures.load(load().spec.transform))
    head, model.fc = model.fc, torch.nn.Identity()
    with torch.no_grad():  # a head that fits these very features
        for layer in model.modules():
            if isinstance(layer, torch.nn.BatchNorm2d):
                layer.momentum = 1.0
        model.train()(pixels)
        head.weight.copy_((model.eval()(pixels).pinverse() @ (9 * torch.eye(3)[labels])).T)
        head.bias.zero_()
    model.fc = head
    torch.save(model.state_dict(), "model.pt")
    found = pick_variant(load(), pictures)
    assert found.model.transform_input is transform_input


def test_a_guards_probe_picks_its_network_or_refuses(world, cli, refusal):
    import torchvision

    noise = world.folder / "noise"
    for name, model in (
        ("known", backbones.build("resnet18", 3, config={"max_pool": True})),
        ("changed", torchvision.models.resnet18(num_classes=3)),
    ):
        model.maxpool = torch.nn.Identity() if name == "changed" else model.maxpool
        guard = protomask.fit(lively(model), stripes(7, 9), "energy", transform=CIFAR)
        guard.calibrate(world.folder / "stripes.npz").save(f"{name}.guard")
        torch.save(model.state_dict(), f"{name}.pt")
        flags = ["predict", noise, "--csv", "--guard", f"{name}.guard", "--ckpt", f"{name}.pt"]
        if name == "changed":
            assert "another network" in refusal(*flags)
        else:
            Path("a.csv").write_text(cli(*flags).out)
            scores = [float(row["score"]) for row in read_csv("a.csv")]
            np.testing.assert_allclose(scores, guard.score(sorted(noise.iterdir())), rtol=1e-4)


def test_a_vit_given_another_size_names_both(world, refusal):
    flags = ["--train", world.train, "--arch", "timm:vit_tiny_patch16_224", "--transform.size", 32]
    assert "3 x 224 x 224, and fails on 3 x 32 x 32" in refusal("train", *flags)


def test_no_flag_is_ignored_silently(world, cli):
    train = ["train", "--train", world.train, "--epochs", 1, "--limit", 4, "--depth", 10]
    assert "--depth is not used" in cli(*train).err
    flags = ["--detectors", "msp", "--no-cache", "--cache-dir", "a", "--settings.knn.k", 3]
    flags += ["--train-limit", 9, "--trainer.max_epochs", 2, "--weights", "x"]
    warnings = cli("evaluate", *world.sets, *flags).err
    for name in ("--cache-dir", "knn", "--train-limit", "trainer.max_epochs", "--weights"):
        assert name in warnings
    assert "--clips is not used" in cli("study", "ablation", *world.sets, "--clips", 1).err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "accuracy", "mean", "std"),
    [
        ("resnet20_cifar10", 90, [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]),
        ("resnet56_cifar100", 69, [0.507, 0.4865, 0.4409], [0.2673, 0.2564, 0.2761]),
    ],
)
def test_published_resnets_through_their_own_file(name, accuracy, mean, std, shared, cli):
    arch = f"{shared.expected.with_name('networks.py')}:{name}"
    flags = ["--data-root", shared.root, "--ood", "svhn", "--limit", 1000, "--train-limit", 2000]
    flags += ["--transform.mean", mean, "--transform.std", std]
    cli(
        "evaluate",
        "--ckpt",
        shared.root / f"{name}.pth.tar",
        "--arch",
        arch,
        *flags,
        "--out",
        "out",
    )
    himplos = read_csv("out/results.csv")[-1]
    assert float(himplos["id_accuracy"]) > accuracy and float(himplos["auroc"]) > 70


def test_no_benchmark_is_assumed_for_ones_own_network_and_sets(world, cli):
    Path("nets.py").write_text(
        "from tests.helpers import small_cnn\nbuild = lambda: small_cnn(0, 10)"
    )
    torch.save(small_cnn(classes=10).state_dict(), "ten.pt")
    np.savez("train.npz", images=colour_images(30, 0)[0], labels=np.arange(30) % 10)
    flags = ["--ckpt", "ten.pt", "--arch", "nets.py:build", *NORMALISED, "--train", "train.npz"]
    printed = cli("evaluate", *world.sets[4:], *flags, "--detectors", "msp").out
    assert "cifar" not in printed and "benchmark's" not in printed
