"""The function `train`, which trains a classifier on a dataset and saves its weights."""

from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from lightning_modules.training.data import CURRENT_SPLIT_RULE, divide_images, open_sets
from lightning_modules.training.folder import choose_folder
from lightning_modules.training.keywords import noting_given, settings_from
from lightning_modules.training.model import starting_model
from lightning_modules.training.resuming import find_stored_run
from lightning_modules.training.run import TrainingRun
from protomask.errors import naming_keywords
from protomask.files import PathName
from protomask.log import printing


@naming_keywords(ckpt="ckpt")
@noting_given
def train(
    train: PathName,
    *,
    val: PathName | None = None,
    depth: int = 100,
    ckpt: PathName | None = None,
    out: PathName | None = None,
    resume: bool = False,
    epochs: int = 100,
    batch_size: int = 128,
    loss: str = "cross_entropy",
    outliers: PathName | None = None,
    outlier_batch_size: int | None = None,
    ood: PathName | Sequence[PathName] = (),
    optimizer: str = "sgd",
    scheduler: str = "multistep",
    lr: float = 0.1,
    momentum: float = 0.9,
    weight_decay: float = 1e-4,
    milestones: Sequence[float] = (50, 75, 90),
    augment: str = "crop_flip",
    flip: bool = True,
    limit: int | None = None,
    compile: bool = False,
    frozen: bool = False,
    unfreeze: bool = False,
    held_out: float = 0.0,
    groups: str | None = None,
    unknown: Sequence[str] = (),
    tuned: bool = True,
    arch: str | None = None,
    head: str | None = None,
    entry: str | None = None,
    weights: str | None = None,
    transform: Any = None,
    classes: PathName | None = None,
    jpeg_decoder: str = "pillow",
    skip_unreadable: bool = False,
    data_root: PathName = "data",
    download: bool = True,
    seed: int = 0,
    trainer: Mapping[str, Any] | None = None,
    workers: int | None = None,
    printer: Callable[[str], None] | None = None,
    given: Collection[str] | None = None,
    from_files: Collection[str] = (),
) -> Path:
    """Train or fine-tune a classifier, as `protomask train` does, and save its weights.

    The keyword arguments match the command's flags, and the defaults are the training settings of
    the HIMPLoS paper. The run writes `weights.ckpt`, `last.ckpt`, `recipe.yaml` and TensorBoard
    curves to one folder. On SIGTERM, it saves `last.ckpt` and raises `SystemExit`.

    Args:
        train: The training images. Give a folder with a subfolder for each class, an archive, a
            table, an `.npz` file, or the name of a built-in dataset such as `cifar10:train`.
        val: The images for the validation curves. They are not used to select a checkpoint.
        depth: The number of layers of a new `densenet` or `wideresnet`. For a `wideresnet`, the
            default is 28.
        ckpt: The pretrained weights to fine-tune, as a file, a model folder or `hf:OWNER/NAME`.
        out: The output folder. The default is named after the dataset and the architecture, such as
            `checkpoints/cifar10_resnet18`. An earlier run in that folder is moved to a subfolder.
        resume: Whether to continue from `last.ckpt` in the output folder, if that file exists.
        epochs: The number of epochs to train.
        batch_size: The number of images per step, summed over all devices. If you pass it, it is
            also the batch size for extracting frozen features.
        loss: `cross_entropy`, `logitnorm`, `outlier_exposure` or `energy_margin`. Settings may
            follow the name, as in `logitnorm:temperature=0.02`.
        outliers: Images that belong to none of the classes. The losses `outlier_exposure` and
            `energy_margin` need them.
        outlier_batch_size: The number of outlier images per step. The default is `batch_size`.
        ood: OOD datasets, each as `[NAME=]SOURCE`, on which OOD detection is measured during
            training. They do not affect the training.
        optimizer: `sgd`, `nesterov`, `adam` or `adamw`.
        scheduler: The learning rate schedule, which is `multistep`, `cosine` or `constant`.
        lr: The initial learning rate. For Adam and AdamW, the default is 0.001.
        momentum: The momentum of SGD, or the first beta of Adam.
        weight_decay: The weight decay of all parameters.
        milestones: The points at which `multistep` divides the learning rate by 10, as percentages
            of the run's length.
        augment: The data augmentation. `crop_flip` is a random crop and flip. `randaugment` and
            `trivial_augment` add that policy after the crop and flip, and run on the CPU.
        flip: Whether to mirror images at random. Turn it off for digits and text.
        limit: Use only a random sample of this many images from each dataset.
        compile: Whether to compile the model with `torch.compile`.
        frozen: Whether to freeze a pretrained backbone, and fit only a new classification layer
            (the head). The default backbone is DINOv2-small.
        unfreeze: Whether to fit a new head as with `frozen`, and then fine-tune the whole network.
            The fine-tuned network is kept only if it does better.
        held_out: The fraction of each class to hold out from training, for later evaluation and
            calibration.
        groups: How to recognise images of the same object, which are held out together. Give a
            column of the table, a pattern in the file names, or `similar` to compare the images.
        unknown: The names of classes to exclude from training. `evaluate` uses them as near OOD.
        tuned: Whether to speed up the extraction of frozen features with inference optimisations,
            such as folding BatchNorm into the convolutions. This is unrelated to fine-tuning.
        arch: The architecture: `resnet18` (the default), `densenet`, `wideresnet`,
            `torchvision:NAME`, `timm:NAME`, or your own class or function as `FILE.py:NAME`.
        head: The name of the model's final classification module. Training ignores it, and accepts
            it only so that a `recipe.yaml` that lists it can be reused.
        entry: The key of the weights to use if `ckpt` holds several, such as `state_dict_ema`.
        weights: The name of published weights of `arch` to start from, such as `IMAGENET1K_V1`.
        transform: A dict of changes to the model's preprocessing, such as `{"size": 64}`, or a
            whole `protomask.Transform`.
        classes: A text file with one class name per line, in the order of the model's outputs.
        jpeg_decoder: `pillow` or `libjpeg9`. Use `libjpeg9` to reproduce published CIFAR results.
        skip_unreadable: Whether to skip and count images that cannot be decoded, instead of raising
            an error.
        data_root: The folder in which built-in datasets are stored.
        download: Whether to download a built-in dataset that is missing.
        seed: The random seed for the initial weights, the data split, the order of the images and
            the augmentation. PyTorch's global generator is seeded with it.
        trainer: Arguments for Lightning's `Trainer`. A callback, a logger or a plugin may be an
            object, or a dict with `class_path` and `init_args`. `recipe.yaml` cannot hold objects,
            so pass them again when you resume.
        workers: The number of threads that decode image files. The default is up to 4 with a GPU,
            and 1 without.
        printer: A function that is called with each line of progress, such as `print`.
        given: The names of the settings that you chose explicitly, such as `["lr"]`. A resumed run
            may change only these. By default, every keyword that you pass counts as chosen. Set
            `given` only if you wrap `train` in a function that also passes on default values.
        from_files: The names in `given` whose values came from a settings file. They get no warning
            if they have no effect, because one file may be used for many kinds of run.

    Returns:
        The path of `weights.ckpt`.

    Examples:
        >>> weights = train("pets/train", arch="densenet", depth=10, epochs=1, out="trained")
        >>> weights.as_posix()
        'trained/weights.ckpt'
        >>> protomask.fit(weights, "pets/train").classes
        ('blue', 'green', 'red')
    """
    settings = settings_from(keywords=locals())
    with printing(printer):
        sets = open_sets(settings)
        network, spec = starting_model(settings, sets)
        folder = choose_folder(settings, spec)
        stored = find_stored_run(folder, settings)
        data = divide_images(settings, sets, stored.split_rule if stored else CURRENT_SPLIT_RULE)
        run = TrainingRun(settings, data, network, spec, folder, stored)

        with folder.locked(run.is_main_process):
            run.announce()
            if unfreeze:
                run.fit_head()
                run.try_unfreezing()
            elif frozen:
                run.fit_head()
            else:
                run.fit()
            if run.is_main_process:
                run.save_weights()
                run.report()
    return folder.weights
