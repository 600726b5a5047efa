"""What `train` writes under Lightning's averaging callbacks."""

import signal
from pathlib import Path

import pytest
import torch

from lightning_modules import ClassifierModule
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
