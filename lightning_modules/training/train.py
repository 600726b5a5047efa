"""`train`, which takes a classifier from its images to its saved weights."""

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

    The keywords are the command's flags, and the defaults are the paper's recipe. The run writes
    `weights.ckpt`, `last.ckpt`, `recipe.yaml` and TensorBoard curves to one folder. On SIGTERM, it
    saves `last.ckpt` and raises `SystemExit`.

    Args:
        train: The training images: a catalogue name such as `cifar10:train`, class folders, an
            archive, a table or an `.npz`.
        val: The images for the validation curve. They choose nothing.
        depth: The depth of a new `densenet`. A new `wideresnet` has 28 unless this is given.
        ckpt: The weights to fine-tune, as a file, a folder or `hf:OWNER/NAME`.
        out: The run's folder, by default `checkpoints/DATA_ARCH`. An earlier run there is moved
            aside.
        resume: Continue from `last.ckpt` in `out`, if that file is there.
        epochs: The length of the run. The milestones scale with it.
        batch_size: The images in each step, over all devices. If it is given, it also sets the
            batches in which frozen features are extracted.
        loss: `cross_entropy`, `logitnorm`, `outlier_exposure` or `energy_margin`, with any
            settings as in `logitnorm:temperature=0.02`.
        outliers: Images of none of the classes, which the last two losses need.
        outlier_batch_size: The outliers in each step, by default `batch_size`.
        ood: OOD sets as `[NAME=]SOURCE`, for curves of OOD detection. They choose nothing.
        optimizer: `sgd`, `nesterov`, `adam` or `adamw`.
        scheduler: `multistep`, `cosine` or `constant`.
        lr: The initial learning rate. Adam takes 0.001 unless this is given.
        momentum: The momentum of SGD, or the first beta of Adam.
        weight_decay: The weight decay of all parameters.
        milestones: The percents of the run at which `multistep` lowers the rate tenfold.
        augment: `crop_flip`, or `randaugment` or `trivial_augment`, which follow that crop and
            flip and run on the CPU.
        flip: Mirror images at random. Turn it off for digits and text.
        limit: Use a seeded sample of this many images from each set.
        compile: Run the model through `torch.compile`.
        frozen: Fit only a new head, on pretrained features. The default backbone is DINOv2-small.
        unfreeze: Fit that head, then train the backbone too, and keep it if it does better.
        held_out: The share of each class to set aside, for evaluating and calibrating.
        groups: What marks the images of one object: a table's column, a pattern in the files'
            names, or `similar`. Such images are held out together.
        unknown: Classes to keep out of training. `evaluate` takes them as near OOD.
        tuned: Extract frozen features with a faster form of the model.
        arch: The architecture: `resnet18` (the default), `densenet`, `wideresnet`,
            `torchvision:NAME`, `timm:NAME`, or your own class or function as `FILE.py:NAME`.
        head: This has no effect on training. It is accepted because `recipe.yaml` holds it.
        entry: Which weights to take from a `ckpt` that has several, such as `state_dict_ema`.
        weights: The published weights of `arch` to start from, such as `IMAGENET1K_V1`.
        transform: A dict of changes to the model's own transform, such as `{"size": 64}`, or a
            whole `protomask.Transform`.
        classes: A file of class names, one a line, in the order of the model's outputs.
        jpeg_decoder: `pillow`, or `libjpeg9` for the pixels behind the published CIFAR figures.
        skip_unreadable: Leave out, and count, the images that cannot be decoded.
        data_root: The folder where catalogue sets lie or are downloaded to.
        download: Fetch a catalogue set that is missing.
        seed: The seed of the weights, the split, the order and the augmentation. PyTorch's global
            generator is seeded with it.
        trainer: Arguments for Lightning's `Trainer`. A callback, a logger or a plugin may be an
            object, or a dict with `class_path` and `init_args`. `recipe.yaml` cannot hold objects,
            so give them again when you resume.
        workers: The threads that decode files. The default is up to 4 beside a GPU, and else 1.
        printer: A function that is given each line of progress, such as `print`.
        given: The names of the settings that you chose, by default the keywords of this call. A
            resumed run changes only these. It is for a program that passes its defaults too.
        from_files: Those of `given` that a settings file supplied. One file serves many runs, so
            there is no warning if they go unused.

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
