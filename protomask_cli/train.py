"""Train a classifier, or fine-tune one, on a catalogue set or your own class folders."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from protomask.errors import InputError, some, warn
from protomask.files import set_aside, write
from protomask_cli.options import DataOptions, ModelOptions
from protomask_cli.parsing import option
from protomask_cli.recipes import read_recipe, to_yaml
from protomask_cli.trainers import device_type, make_trainer

if TYPE_CHECKING:
    from lightning import Trainer
    from torch import nn

    from protomask.models.backbones import Description

_OUTPUTS = ("last.ckpt", "weights.ckpt", "recipe.yaml", "curves")
_RECIPE = ("epochs", "batch_size", "lr", "momentum", "weight_decay", "milestones", "flip", "seed")


@dataclass
class Options(DataOptions, ModelOptions):
    train: str | None = option(None, "training images: cifar10:train, class folders, ...", "SRC")
    val: str | None = option(None, "images for the validation curve; they choose nothing", "SRC")
    depth: int = option(100, "a DenseNet's depth", "N")
    ckpt: str | None = option(None, "weights to fine-tune; other classes get a new head", "FILE")
    out: str | None = option(None, "the run's folder; by default checkpoints/DATA_ARCH", "DIR")
    resume: bool = option(False, "carry on from last.ckpt in --out, if it is there")
    epochs: int = option(100, "length of the run; the milestones scale with it", "N", least=1)
    batch_size: int = option(128, "images a step, over all devices", "N", least=2)
    lr: float = option(0.1, "initial learning rate", "X", least=0)
    momentum: float = option(0.9, "SGD momentum", "X", least=0)
    weight_decay: float = option(1e-4, "SGD weight decay", "X", least=0)
    milestones: list[float] = option(
        [50, 75, 90], "% of the run at which lr falls tenfold", "X ..."
    )
    flip: bool = option(True, "never mirror images, as for digits and text")
    limit: int | None = option(None, "use a seeded sample of each set", "N", least=2)
    compile: bool = option(False, "run the model through torch.compile")


def run(options: Options) -> Path:
    from datamodules.classification import ClassificationData
    from lightning_modules.classifier import ClassifierModule
    from protomask.data import catalogue
    from protomask.data.labels import align, class_names
    from protomask.models.checkpoints import save_classifier
    from protomask_cli.models import named_classes, sources

    if options.train is None:
        raise InputError("Give a recipe with --config (cifar10_densenet, ...), or --train SRC.")
    if (epochs := options.trainer.get("max_epochs")) is not None:
        if type(epochs) is not int or epochs < 1:
            raise InputError(f"trainer.max_epochs must be at least 1, not {epochs!r}.")
        options = replace(options, epochs=epochs)
    assert options.train is not None
    named = catalogue.parse(options.train)
    source = catalogue.training_split(options.train)
    train = sources(options).open(source, options.limit, options.seed)
    own_classes = class_names(train)
    classes = named_classes(options) or own_classes
    validation = None
    if options.val:
        validation = sources(options).open(options.val, options.limit, options.seed)
        class_names(validation)
        validation = align(validation, classes)
    train = align(train, classes)
    model, description = _model(options, classes, named[0] if named else None)

    name = f"{named[0] if named else Path(source).resolve().stem}_{description.arch}"
    out = Path(options.out or f"checkpoints/{name.replace(':', '_')}{description.depth or ''}")
    trainer = _trainer(options, out := out.expanduser())
    resume = options.resume and (out / "last.ckpt").exists()
    if resume:
        _check_resume(options, description, out)
    if trainer.is_global_zero:
        if not resume and (earlier := set_aside(out, _OUTPUTS)):
            print(f"Moved the earlier run to {earlier}. (--resume would have carried it on.)")
        write(out / "recipe.yaml", to_yaml(asdict(replace(options, resume=False))))
        print(f"{'Resuming' if resume else 'Training'} {description} on {len(train):,} images")
        print(f"Transform: {description.transform}")
        print(f"Device: {trainer.strategy.root_device}, precision {trainer.precision}")

    schedule = {name: getattr(options, name) for name in _RECIPE}
    loading = {name: schedule.pop(name) for name in ("batch_size", "flip")}
    module = ClassifierModule(model, description, compile_model=options.compile, **schedule)
    data = ClassificationData(
        train,
        validation,
        description.transform,
        seed=options.seed,
        workers=options.workers,
        **loading,
    )
    trainer.fit(module, data, ckpt_path=out / "last.ckpt" if resume else None)
    if trainer.is_global_zero:
        save_classifier(out / "weights.ckpt", module.model, description)
        print(f"Saved {out / 'weights.ckpt'}. Curves: tensorboard --logdir {out / 'curves'}")
    return out / "weights.ckpt"


def _model(
    options: Options, classes: tuple[str, ...], dataset: str | None
) -> tuple["nn.Module", "Description"]:
    import torch

    from protomask.models import backbones
    from protomask_cli.models import changed_transform, open_classifier

    start = None
    if options.ckpt or options.weights:
        start = open_classifier(options.ckpt, replace(options, classes=None))
        arch, depth = start.description.arch, start.description.depth
        transform = start.description.transform
    else:
        arch = backbones.full_name(options.arch or "resnet18")
        depth = options.depth if arch == "densenet" else None
        transform = changed_transform(backbones.default_transform(arch), options.transform)
    description = backbones.Description(arch, len(classes), transform, depth, classes, dataset)
    torch.manual_seed(options.seed)
    model = backbones.build(arch, len(classes), depth)
    if start is not None:
        fresh, kept = model.state_dict(), start.model.state_dict()
        if start.description.classes != classes:
            kept = {key: v for key, v in kept.items() if key not in backbones.head_keys(arch)}
        model.load_state_dict(fresh | kept)
    return model, description


def _trainer(options: Options, out: Path) -> "Trainer":
    from lightning.pytorch.callbacks import ModelCheckpoint
    from lightning.pytorch.loggers import TensorBoardLogger

    from lightning_modules.checkpoint_io import SafeCheckpointIO
    from protomask.models.hardware import has_bfloat16

    device = device_type(options.trainer)
    reduced = "16-mixed" if device == "cuda" else "32-true"
    last = ModelCheckpoint(out, "last", save_on_train_epoch_end=True, enable_version_counter=False)
    return make_trainer(
        options.trainer,
        max_epochs=options.epochs,
        precision="bf16-mixed" if has_bfloat16(device) else reduced,
        benchmark=device == "cuda" and not options.trainer.get("deterministic"),
        logger=TensorBoardLogger(out, name="curves", version="", default_hp_metric=False),
        callbacks=[last],
        plugins=[SafeCheckpointIO()],
        num_sanity_val_steps=0,
    )


def _check_resume(options: Options, description: "Description", out: Path) -> None:
    from protomask.models.checkpoints import stored_description
    from protomask.models.weight_files import read_weight_file

    path = out / "last.ckpt"
    content = read_weight_file(path)
    stored = stored_description(content, path)
    if "optimizer_states" not in content or stored is None:
        raise InputError(f"{path} holds no training state to resume. Fine-tune it with --ckpt.")
    if stored != description:
        changed = [k for k, value in asdict(stored).items() if value != asdict(description)[k]]
        raise InputError(
            f"{path} holds {stored}, and this run differs in: {some(changed)}. "
            f"Resume with --config {out / 'recipe.yaml'}, or choose another --out."
        )
    before: dict[str, Any] = {}
    if (out / "recipe.yaml").exists():
        before = read_recipe(str(out / "recipe.yaml"))
    if changed := [k for k in _RECIPE if k in before and before[k] != getattr(options, k)]:
        warn(f"The run resumes with other settings than it began with: {some(changed)}.")
