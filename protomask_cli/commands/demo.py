"""The command `protomask demo`."""

import os
import shlex
import shutil
import sys
from pathlib import Path

from jsonargparse.typing import PositiveInt

import protomask
from protomask.log import PRINTER


def run(*, out: str = "runs/demo", epochs: PositiveInt = 8) -> None:
    """Train a small digit classifier, and compare out-of-distribution detectors on
    it.

    The classifier is a DenseNet for the digits 0 to 5. The demo also saves a
    guard, which is the classifier with a detector and a threshold. It downloads
    nothing.

    Args:
        out: The folder for the data, the model and the results.
        epochs: The number of epochs to train.
    """
    import lightning_modules
    from protomask.data.demo import write_demo_data

    PRINTER.set(None)
    folder = Path(out).expanduser()
    data = folder / "data"
    write_demo_data(data)
    print(f"Training a DenseNet on the digits 0 to 5 for {epochs} epochs, in about a minute...")
    model = lightning_modules.train(
        data / "train.npz",
        arch="densenet",
        depth=16,
        epochs=epochs,
        batch_size=32,
        flip=False,
        out=folder / "training",
        trainer={"devices": 1},
    )

    far, near = data / "photographs.npz", data / "other_digits.npz"
    results = protomask.evaluate(
        model,
        data / "train.npz",
        data / "test.npz",
        far,
        near_ood=near,
        detectors=["paper", "consensus"],
        out=folder / "evaluation",
    )
    print(f"\n{results}\n")
    if results["himplos", near.stem].auroc < results["energy", near.stem].auroc:
        print(
            "HIMPLoS trails energy on other digits. "
            "Its feature mask helps on far OOD, but hurts on near OOD."
        )

    guard = protomask.fit(model, data / "train.npz").calibrate(
        data / "held_out.npz", ood=[far, near]
    )
    guard.save(folder / "digits.guard", weights=True)
    caught = (f"{100 * found['rejected']:.0f} % of {name}" for name, found in guard.catches.items())
    print(f"A guard with the detector {guard.detector} is set to accept 95 % of the known digits.")
    print(f"It rejects {' and '.join(caught)}.")
    print(f"Wrote {folder / 'digits.guard'} and {folder / 'evaluation/report.html'}.")
    # `make demo` does not activate its environment, so the bare name may not be found.
    tensorboard = shutil.which("tensorboard", path=os.path.dirname(sys.executable)) or "tensorboard"
    print(f"Histograms: {shlex.join([tensorboard, '--logdir', str(folder)])}")
