"""`protomask train`."""

from collections.abc import Sequence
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
        depth: a DenseNet's depth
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
    from protomask.data import catalogue
    from protomask.data.labels import align, class_names
    from protomask.models.checkpoints import save_classifier
    from protomask_cli.models import model_to_train, named_classes
    from protomask_cli.training_runs import begin_run, training_trainer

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
    network, description = model_to_train(ckpt, model, depth, classes, dataset, data.seed)

    name = f"{dataset or Path(train).resolve().stem}_{description.arch}{description.depth or ''}"
    folder = Path(out or f"checkpoints/{name.replace(':', '_')}").expanduser()
    trainer = training_trainer(machine.trainer, epochs, folder)
    recipe = recorded | {"epochs": epochs, "resume": False}
    last = begin_run(folder, recipe, description, resume, trainer.is_global_zero)
    if trainer.is_global_zero:
        print(f"{'Resuming' if last else 'Training'} {description} on {len(images):,} images")
        print(f"Transform: {description.transform}")
        print(f"Device: {trainer.strategy.root_device}, precision {trainer.precision}")

    schedule = epochs, lr, momentum, weight_decay, milestones
    module = ClassifierModule(network, description, *schedule, data.seed, compile)
    loading = batch_size, flip, data.seed, machine.workers
    batches = ClassificationData(images, validation, description.transform, *loading)
    trainer.fit(module, batches, ckpt_path=last)
    if trainer.is_global_zero:
        save_classifier(folder / "weights.ckpt", module.model, description)
        print(f"Saved {folder / 'weights.ckpt'}. Curves: tensorboard --logdir {folder / 'curves'}")
