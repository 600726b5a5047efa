"""`make test-gpu`: each job on CUDA, against the CPU's result. Nothing is downloaded.

With PROTOMASK_TEST_DEVICE=cpu, the CPU stands in for it, which tests only these tests.
"""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import torch

import protomask
from protomask.detectors import LATER, PAPER
from tests.helpers import colour_images, parts, read_csv, stripes
from tests.protomask_cli.training_runs import curve, weights

pytestmark = [pytest.mark.gpu, pytest.mark.filterwarnings("ignore::protomask.ProtomaskWarning")]
GPU = os.environ.get("PROTOMASK_TEST_DEVICE", "cuda")


@pytest.fixture(autouse=True, scope="session")
def a_gpu():
    if GPU == "cuda" and not torch.cuda.is_available():
        pytest.exit("There is no CUDA GPU here, so nothing was tested.", returncode=1)


@pytest.fixture
def train(world, cli):
    def run(device, out, *flags):
        sets = ["--train", world.train, "--val", world.folder / "id.npz", "--out", out]
        model = ["--arch", "densenet", "--depth", 10, "--epochs", 2, "--batch-size", 10]
        printed = cli("train", *sets, *model, "--trainer.accelerator", device, *flags).out
        assert f"Device: 1 x {device}" in printed
        return weights(out)

    return run


@pytest.mark.parametrize("optimizer", ["sgd", "adamw"])
def test_training_and_resuming(train, optimizer):
    """In float64, where the devices' rounding cannot grow into another run."""
    np.savez("outliers.npz", images=stripes(20, 9))
    flags = ["--trainer.precision", 64, "--optimizer", optimizer]
    flags += ["--loss", "outlier_exposure", "--outliers", "outliers.npz"] * (optimizer == "adamw")
    expected = train("cpu", "cpu", *flags)
    torch.testing.assert_close(train(GPU, "gpu", *flags), expected, rtol=0, atol=1e-3)
    train(GPU, "stopped", *flags, "--trainer.max_steps", 12)
    torch.testing.assert_close(
        train(GPU, "stopped", *flags, "--resume"), expected, rtol=0, atol=1e-3
    )


@pytest.mark.parametrize("flags", [[], ["--trainer.precision", "16-mixed"], ["--compile"]])
def test_mixed_precision_learns(train, world, flags):
    train(GPU, "run", "--epochs", 4, "--ood", world.folder / "noise", *flags)
    assert curve("run/curves", "val/accuracy")[-1] > 0.9
    assert len(curve("run/curves", "ood/energy/noise/auroc")) == 4


def test_every_detector(world, cli):
    for out, device in (("cpu", "cpu"), ("gpu", GPU)):
        flags = ["--detectors", "all", "odin", "--trainer.accelerator", device, "--no-cache"]
        cli("evaluate", *world.sets, *flags, "--out", out)
    assert json.loads(Path("gpu/run.json").read_text())["device"] == f"1 x {GPU}"
    assert all(float(row["seconds"]) >= 0 for row in read_csv("gpu/results.csv"))
    for name in PAPER + LATER:
        found, expected = (np.load(f"{out}/scores/{name}/id.npy") for out in ("gpu", "cpu"))
        np.testing.assert_allclose(found, expected, 2e-3, 0.02 * expected.std(), err_msg=name)


def test_a_guard(world, cli):
    rows = []
    for device in ("cpu", GPU):
        cli("calibrate", *world.model, "--trainer.accelerator", device, "--out", "a.guard")
        flags = ["--guard", "a.guard", "--device", device, "--json"]
        rows.append(
            [*map(json.loads, cli("predict", world.folder / "noise", *flags).out.splitlines())]
        )
    for expected, found in zip(*rows, strict=True):
        assert found == expected | {"score": pytest.approx(expected["score"], rel=2e-3)}


def test_embed_and_learn(world):
    generators = torch.cuda.get_rng_state_all()
    found, expected = (protomask.embed(world.train, world.ckpt, device=d) for d in (GPU, "cpu"))
    np.testing.assert_allclose(found, expected, atol=1e-4)
    guard, on_cpu = (protomask.learn(world.train, model=world.ckpt, device=d) for d in (GPU, "cpu"))
    images = np.concatenate([colour_images(9, 4)[0], stripes(3, 5)])
    assert guard(images).score.device.type == GPU
    np.testing.assert_allclose(guard(images).score.cpu(), on_cpu(images).score, atol=0.05)
    assert all(map(torch.equal, generators, torch.cuda.get_rng_state_all()))


def test_defects(world):
    good, bad = parts(20, 0)[0], parts(3, 1, flawed=True)[0]
    guard, on_cpu = (
        protomask.learn(good, model=world.ckpt, defects=True, device=d) for d in (GPU, "cpu")
    )
    assert guard(bad).is_ood.all()
    np.testing.assert_allclose(list(guard.heatmaps(bad)), list(on_cpu.heatmaps(bad)), rtol=0.2)
