"""What `train` writes under Lightning's averaging callbacks."""

import signal
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import StochasticWeightAveraging

import lightning_modules
from lightning_modules import ClassifierModule
from protomask import InputError
from tests.protomask_cli.training_runs import TINY, weights

EXACT = {"rtol": 0, "atol": 0}


@pytest.fixture
def train(world):
    Path("ema.yaml").write_text(
        "trainer: {callbacks: [{class_path: EMAWeightAveraging, init_args: {decay: 0.8}}]}"
    )
    sets = ["--train", world.train, "--val", world.folder / "id.npz"]
    return ["train", "--config", "ema.yaml", *sets, *TINY, "--epochs", 2, "--batch-size", 30]


def test_the_averaged_weights_are_saved_and_stay_on_resuming_a_finished_run(train, cli):
    cli(*train, "--out", "run")
    stored = torch.load("run/last.ckpt")["state_dict"]
    averaged = {name.removeprefix("model."): value for name, value in stored.items()}
    torch.testing.assert_close(weights("run"), averaged, **EXACT)
    cli(*train, "--out", "run", "--resume")
    torch.testing.assert_close(weights("run"), averaged, **EXACT)


def test_a_signal_during_validation_does_not_swap_the_two_sets_of_weights(train, cli):
    def send_signal(module):
        signal.raise_signal(signal.SIGTERM)

    cli(*train, "--out", "straight")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ClassifierModule, "on_validation_start", send_signal)
        cli(*train, "--out", "stopped", status=128 + signal.SIGTERM)
    cli(*train, "--out", "stopped", "--resume")
    torch.testing.assert_close(weights("stopped"), weights("straight"), **EXACT)


def train_with_swa(world, out, **keywords):
    """Train for five epochs of two steps, and return the printed text."""
    lines = []
    options = {"accelerator": "cpu", "callbacks": [StochasticWeightAveraging(0.05, 2, 3)]}
    options |= keywords.pop("trainer", {})
    small = {"arch": "densenet", "depth": 10, "epochs": 5, "limit": 8, "batch_size": 4}
    lightning_modules.train(
        world.train, **small | keywords, out=out, trainer=options, printer=lines.append
    )
    return "\n".join(lines)


def test_a_run_with_stochastic_weight_averaging_finishes(world):
    assert "Stopped early" not in train_with_swa(world, "run")
    finished = weights("run")
    assert "steps" not in (torch.load("run/weights.ckpt")["protomask"]["recipe"] or {})
    assert "Stopped early" not in train_with_swa(world, "run", resume=True)
    torch.testing.assert_close(weights("run"), finished, **EXACT)
    with pytest.raises(InputError, match="has ended with StochasticWeightAveraging"):
        train_with_swa(world, "run", resume=True, epochs=6)


@pytest.mark.parametrize("steps", [1, 3, 4, 5, 10])
def test_a_stopped_run_with_stochastic_weight_averaging_resumes_exactly(world, steps):
    train_with_swa(world, "straight")
    assert "Stopped early" in train_with_swa(world, "run", trainer={"max_steps": steps})
    assert "Stopped early" not in train_with_swa(world, "run", resume=True)
    torch.testing.assert_close(weights("run"), weights("straight"), **EXACT)
