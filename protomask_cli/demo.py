"""Train a small DenseNet on the digits 0 to 5, then evaluate and guard it, all offline."""

import os
import shlex
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

from protomask_cli.parsing import option, parse


@dataclass
class Options:
    out: str = option("runs/demo", "where everything goes", "DIR")
    epochs: int = option(8, "length of the training", "N", least=1)


def run(options: Options) -> None:
    from protomask.data.demo import write_demo_data
    from protomask_cli import calibrate, evaluate, predict, train

    out = Path(options.out).expanduser()
    write_demo_data(data := out / "data")
    guard, one_device = out / "digits.guard", ["--trainer.devices", 1]
    model = ["--ckpt", out / "training/weights.ckpt", "--cache-dir", out / "cache", *one_device]
    model += ["--train", data / "train.npz"]
    network = ["--arch", "densenet", "--depth", 16, "--out", out / "training"]
    schedule = ["--epochs", options.epochs, "--batch-size", 32, "--no-flip"]
    steps = {
        train: ["--train", data / "train.npz", *network, *schedule, *one_device],
        evaluate: [
            *(*model, "--id", data / "test.npz", "--ood", data / "photographs.npz"),
            *("--near-ood", data / "other_digits.npz", "--out", out / "evaluation"),
            *("--detectors", "paper", "fusion"),
        ],
        calibrate: [*model, "--id", data / "held_out.npz", "--detector", "fusion", "--out", guard],
        predict: ["--guard", guard, data / "examples"],
    }
    for command, words in steps.items():
        program = f"protomask {command.__name__.rpartition('.')[2]}"
        arguments = list(map(str, words))
        print(f"\n$ {program} {shlex.join(arguments)}", flush=True)
        command.run(parse(command.Options, program, "", arguments))
    print(f"\nThe report is {out / 'evaluation/report.html'}.")
    tensorboard = f"{_tensorboard()} --logdir {shlex.quote(str(out))}"
    print(f"To see the curves and histograms, run: {tensorboard}")
    print("and open http://localhost:6006")


def _tensorboard() -> str:
    """`make demo` does not activate its environment, so the bare name may not be found."""
    beside = Path(sys.executable).with_name("tensorboard")
    if shutil.which("tensorboard") == str(beside) or not beside.exists():
        return "tensorboard"
    return shlex.quote(min(str(beside), os.path.join(".", os.path.relpath(beside)), key=len))
