"""The command `protomask train`."""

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
    """Train or fine-tune an image classifier.

    Give your images with --train, or a ready-made recipe with --config, such as
    cifar10_densenet. The run writes weights.ckpt, last.ckpt, recipe.yaml and
    TensorBoard curves to the folder --out.

    A dataset (SRC) is a folder, an archive, a table such as a CSV file, an .npz
    file, or a built-in name such as cifar100:train. `protomask data` lists those
    names.

    Args:
        train: The training dataset (SRC), such as a folder with a subfolder for each class.
        val: The dataset (SRC) for the validation curves. It is not used to select a checkpoint.
        depth: The number of layers of a new densenet or wideresnet. The default is 100 for a
            densenet, and 28 for a wideresnet.
        ckpt: Pretrained weights to fine-tune, as a file, a model folder or hf:OWNER/NAME.
        out: The output folder. The default is checkpoints/DATA_ARCH, named after the dataset and
            the architecture.
        resume: Continue from last.ckpt in the output folder, if that file exists.
        epochs: The number of epochs to train.
        batch_size: The number of images per step, summed over all devices. If you give it with
            --frozen, it is the batch size for extracting features.
        loss: The loss, as NAME[:SETTING=VALUE,...]. The names are cross_entropy, logitnorm,
            outlier_exposure and energy_margin.
        outliers: A dataset (SRC) of images that belong to none of the classes. The losses
            outlier_exposure and energy_margin need it.
        outlier_batch_size: The number of outlier images per step. The default is --batch-size.
        ood: Out-of-distribution (OOD) datasets, each as [NAME=]SRC, on which OOD detection is
            measured during training. They do not affect the training.
        optimizer: The optimiser. nesterov is SGD with Nesterov momentum.
        scheduler: The learning rate schedule.
        lr: The initial learning rate. The default is 0.1 for sgd and nesterov, and 0.001 for adam
            and adamw.
        momentum: The momentum of SGD, or the first beta of Adam.
        weight_decay: The weight decay of all parameters.
        milestones: The points at which the multistep schedule divides the learning rate by 10, as
            percentages of the run's length.
        augment: The data augmentation. crop_flip is a random crop and flip. randaugment and
            trivial_augment crop and flip too, and then apply RandAugment or TrivialAugment. These
            two run on the CPU.
        flip: Mirror images at random. Turn this off for digits and text.
        limit: Use only a random sample of this many images from each dataset.
        compile: Compile the model with torch.compile.
        frozen: Freeze a pretrained backbone, and fit only a new classification layer. The recipe
            `--config finetune` turns this on.
        unfreeze: Fit a new classification layer as with --frozen, and then fine-tune the whole
            network. The fine-tuned network is kept only if it does better than the frozen one.
        held_out: The fraction of each class to hold out from training, for later use by
            `protomask evaluate` and `protomask calibrate`.
        groups: Tells which images show the same object. Give a column name if the dataset is a
            table, a regular expression for the file names, or `similar` to group images that look
            alike. All images of one object then go to the same side of the --held-out split.
        unknown: Classes to exclude from training. `protomask evaluate` later uses their images as a
            near-OOD dataset.
        tuned: With a frozen backbone, extract the features with a copy of the model that is
            optimised for fast inference.
    """
    import lightning_modules  # Not at the top, since --help must not wait for Lightning.

    if train is None:
        raise InputError("Give a recipe with --config (cifar10_densenet, ...), or --train SRC.")
    # `recorded` holds every flag by name, except for an --arch that names code.
    flags = recorded | {"arch": model.arch}
    from_files = set(recorded.given) - set(recorded.typed)
    lightning_modules.train(**flags, given=recorded.given, from_files=from_files)
