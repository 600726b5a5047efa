"""`protomask demo`."""

import importlib
import os
import shlex
import shutil
import sys
from pathlib import Path

from jsonargparse.typing import PositiveInt

from protomask_cli.parsing.parser import parse

_TRAIN = "--train {out}/data/train.npz --trainer.devices 1"
_MODEL = "--ckpt {out}/training/weights.ckpt --cache-dir {out}/cache " + _TRAIN
_STEPS = (
    "train " + _TRAIN + " --arch densenet --depth 16 --epochs {epochs} --batch-size 32 --no-flip"
    " --out {out}/training",
    "evaluate " + _MODEL + " --id {out}/data/test.npz --ood {out}/data/photographs.npz"
    " --near-ood {out}/data/other_digits.npz --detectors paper consensus --out {out}/evaluation",
    "calibrate " + _MODEL + " --id {out}/data/held_out.npz --detector consensus"
    " --out {out}/digits.guard",
    "predict --guard {out}/digits.guard {out}/data/examples",
)


def run(*, out: str = "runs/demo", epochs: PositiveInt = 8) -> None:
    """Train a small DenseNet on the digits 0 to 5, then evaluate and guard it, all offline.

    Args:
        out: where everything goes
        epochs: length of the training
    """
    from protomask.data.demo import write_demo_data

    folder = Path(out).expanduser()
    write_demo_data(folder / "data")
    for step in _STEPS:
        name, *words = step.split()
        arguments = [word.format(out=folder, epochs=epochs) for word in words]
        print(f"\n$ protomask {name} {shlex.join(arguments)}", flush=True)
        command = importlib.import_module(f"protomask_cli.commands.{name}")
        command.run(**parse(command.run, f"protomask {name}", arguments))
    print(f"\nThe report is {folder / 'evaluation/report.html'}.")
    # `make demo` does not activate its environment, so the bare name may not be found.
    tensorboard = shlex.join(
        [
            shutil.which("tensorboard", path=os.path.dirname(sys.executable)) or "tensorboard",
            "--logdir",
            str(folder),
        ]
    )
    print(f"To see the curves and histograms, run: {tensorboard}")
    print("and open http://localhost:6006")
