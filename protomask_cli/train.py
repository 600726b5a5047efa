"""`protomask train`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from jsonargparse.typing import NonNegativeFloat, PositiveInt

from protomask.errors import InputError, check_counts
from protomask_cli.options import DataOptions, MachineOptions, ModelOptions
from protomask_cli.parsing import AtLeastTwo, Settings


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
    lr: NonNegativeFloat = 0.1,
    momentum: NonNegativeFloat = 0.9,
    weight_decay: NonNegativeFloat = 1e-4,
    milestones: Sequence[float] = (50, 75, 90),
    flip: bool = True,
    limit: AtLeastTwo | None = None,
    compile: bool = False,
    model: ModelOptions,
    data: DataOptions,
    machine: MachineOptions,
    recorded: Settings,
) -> None:
    """Train a classifier, or fine-tune one, on a catalogue set or your own class folders.

    Args:
        train: training images, such as cifar10:train or class folders
        val: images for the validation curve; they choose nothing
        depth: of a DenseNet; a WideResNet's is 28 unless given
        ckpt: weights to fine-tune; other classes get a new head
        out: the run's folder; by default checkpoints/DATA_ARCH
        resume: carry on from last.ckpt in --out, if it is there
        epochs: length of the run; the milestones scale with it
        batch_size: images a step, over all devices
        lr: initial learning rate
        momentum: SGD momentum
        weight_decay: SGD weight decay
        milestones: percents of the run at which lr falls tenfold
        flip: never mirror images, as for digits and text
        limit: use a seeded sample of each set
        compile: run the model through torch.compile
    """
    from datamodules.classification import ClassificationData
    from lightning_modules.classifier import ClassifierModule
    from lightning_modules.resuming import LastCheckpoint, Place
    from protomask.data import catalogue
    from protomask.data.labels import align, class_names
    from protomask.models.checkpoints import save_classifier
    from protomask.models.hardware import devices_text
    from protomask_cli import training_runs as runs
    from protomask_cli.models import model_to_train, named_classes

    if train is None:
        raise InputError("Give a recipe with --config (cifar10_densenet, ...), or --train SRC.")
    epochs = machine.trainer.get("max_epochs", epochs)
    check_counts(1, **{"trainer.max_epochs": epochs})
    dataset, _ = catalogue.parse(train) or (None, None)
    images = data.sources().open(catalogue.training_split(train), limit, data.seed)
    own_classes = class_names(images)
    classes = named_classes(model.classes) or own_classes
    images, validation = align(images, classes), None
    if val:
        validation = data.sources().open(val, limit, data.seed)
        class_names(validation)
        validation = align(validation, classes)
    if ckpt or model.weights or str(model.arch).lower() not in ("densenet", "wideresnet"):
        recorded.unused("only a new --arch densenet or wideresnet has a depth to choose", "depth")
    elif str(model.arch).lower() == "wideresnet" and depth == 100 and "depth" not in recorded.typed:
        depth = recorded["depth"] = 28
    recorded.unused("training takes the model's own output", "head")
    folder = Path(out).expanduser() if out else None
    if ckpt and folder and runs.carries_on(folder, resume):  # which may have moved `ckpt` aside
        ckpt = str(folder / "last.ckpt")
    network, description = model_to_train(ckpt, model, depth, classes, dataset, data.seed)

    name = f"{dataset or Path(train).resolve().stem}_{description.arch}{description.depth or ''}"
    folder = folder or Path("checkpoints", name.replace(":", "_"))
    last, resumed = LastCheckpoint(folder / "last.ckpt"), runs.carries_on(folder, resume)
    trainer = runs.training_trainer(machine.trainer, epochs, last)
    recipe = recorded | {"epochs": epochs, "resume": False}
    start = runs.resume_place(folder, recipe, description) if resumed else Place()
    if trainer.is_global_zero:
        devices = devices_text(trainer.strategy.root_device, trainer.world_size)
        print(f"{'Resuming' if resumed else 'Training'} {description} on {len(images):,} images")
        print(f"Transform: {description.transform}")
        print(f"Device: {devices}, precision {trainer.precision}", flush=True)

    schedule = epochs, lr, momentum, weight_decay, milestones
    module = ClassifierModule(network, description, *schedule, data.seed, compile)
    loading = batch_size, flip, data.seed, machine.workers, start
    begin = partial(runs.begin_run, folder, recipe, resumed)
    batches = ClassificationData(images, validation, description.transform, *loading, begin)
    trainer.fit(module, batches, ckpt_path=last.path if resumed else None)
    if trainer.is_global_zero:
        if last.finished or not last.signalled:
            save_classifier(folder / "weights.ckpt", module.model, description)
            curves = f"tensorboard --logdir {folder / 'curves'}"
            print(f"Saved {folder / 'weights.ckpt'}. Curves: {curves}")
        runs.end_run(trainer, last)
