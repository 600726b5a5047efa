"""`protomask train`."""

from collections.abc import Sequence
from typing import Literal

from jsonargparse.typing import NonNegativeFloat, PositiveInt

from protomask.errors import InputError
from protomask.settings.types import AtLeastTwo, Share
from protomask_cli.parsing.options import DataOptions, MachineOptions, ModelOptions
from protomask_cli.parsing.parser import Settings


def run(
    *,
    train: str | None = None,
    val: str | None = None,
    depth: int = 100,
    ckpt: str | None = None,
    out: str | None = None,
    resume: bool = False,
    epochs: PositiveInt = 100,
    batch_size: AtLeastTwo = 128,
    loss: str = "cross_entropy",
    outliers: str | None = None,
    outlier_batch_size: PositiveInt | None = None,
    ood: Sequence[str] = (),
    optimizer: Literal["sgd", "nesterov", "adam", "adamw"] = "sgd",
    scheduler: Literal["multistep", "cosine", "constant"] = "multistep",
    lr: NonNegativeFloat = 0.1,
    momentum: NonNegativeFloat = 0.9,
    weight_decay: NonNegativeFloat = 1e-4,
    milestones: Sequence[float] = (50, 75, 90),
    augment: Literal["crop_flip", "randaugment", "trivial_augment"] = "crop_flip",
    flip: bool = True,
    limit: AtLeastTwo | None = None,
    compile: bool = False,
    frozen: bool = False,
    unfreeze: bool = False,
    held_out: Share = 0.0,
    groups: str | None = None,
    unknown: Sequence[str] = (),
    tuned: bool = True,
    model: ModelOptions,
    data: DataOptions,
    machine: MachineOptions,
    recorded: Settings,
) -> None:
    """Train a classifier, or fine-tune one, on a catalogue set or your own images.

    Args:
        train: training images, such as cifar10:train or class folders
        val: images for the validation curve; they choose nothing
        depth: of a DenseNet; a WideResNet's is 28 unless given
        ckpt: weights to fine-tune, as a file, a folder or hf:OWNER/NAME
        out: the run's folder; by default checkpoints/DATA_ARCH
        resume: continue from last.ckpt in --out, if it is there
        epochs: length of the run; the milestones scale with it
        batch_size: images a step, over all devices; with --frozen, also a pass
        loss: or logitnorm, outlier_exposure or energy_margin, as NAME[:SETTING=VALUE,...]
        outliers: images of none of the classes, for the last two losses
        outlier_batch_size: outliers a step; by default --batch-size
        ood: sets as [NAME=]SRC, for curves of OOD detection; they choose nothing
        optimizer: sgd, nesterov, adam or adamw
        scheduler: multistep, cosine or constant
        lr: initial learning rate; for Adam, 0.001 unless given
        momentum: of SGD; for Adam, its first beta
        weight_decay: of all parameters
        milestones: percents of the run at which lr falls tenfold
        augment: crop_flip, or randaugment or trivial_augment on top of it, on the CPU
        flip: mirror images at random; turn it off for digits and text
        limit: use a seeded sample of each set
        compile: run the model through torch.compile
        frozen: fit only a new head, on pretrained features; --config finetune sets it
        unfreeze: after that head, train the backbone too, and keep it if it does better
        held_out: the share of each class to set aside, for evaluate and calibrate
        groups: what marks images of the same object: a column, a pattern in names, or `similar`
        unknown: classes to keep out of training; evaluate takes them as near OOD
        tuned: extract frozen features with a faster form of the model
    """
    import lightning_modules  # Not at the top, since --help must not wait for Lightning.

    if train is None:
        raise InputError("Give a recipe with --config (cifar10_densenet, ...), or --train SRC.")
    # `recorded` holds every flag by name, except for an --arch that names code.
    flags = recorded | {"arch": model.arch}
    from_files = set(recorded.given) - set(recorded.typed)
    lightning_modules.train(**flags, given=recorded.given, from_files=from_files)
