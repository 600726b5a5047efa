"""`protomask train`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

from jsonargparse.typing import NonNegativeFloat, PositiveInt

from protomask.errors import InputError, check_counts
from protomask.log import log
from protomask_cli.parsing.options import DataOptions, MachineOptions, ModelOptions
from protomask_cli.parsing.parser import Settings
from protomask_cli.parsing.recipes import RECIPE
from protomask_cli.parsing.types import AtLeastTwo, Share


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
    import torch

    from datamodules import ImageDataModule
    from lightning_modules import ClassifierModule, OODCallback
    from lightning_modules.losses import check_outliers
    from protomask.data import catalogue
    from protomask.data.image_set import ImageSet
    from protomask.data.labels import class_list
    from protomask.data.sets import Selection
    from protomask.data.splits.holding_out import hold_out
    from protomask.data.splits.training_sets import open_training_sets
    from protomask.engine.backbone import Backbone
    from protomask.engine.cache import cache_root
    from protomask.engine.runtime import Runtime
    from protomask.jobs.finetune import BACKBONE, DETECTOR, finetune, report_held_out
    from protomask.models.hardware import devices_text
    from protomask.models.loading.checkpoints import save_classifier
    from protomask.models.loading.overrides import model_to_train
    from protomask_cli.trainer.recipe_record import recorded_recipe
    from protomask_cli.trainer.settings import plain_setting
    from protomask_cli.trainer.training_run import TrainingRun, should_resume

    if train is None:
        raise InputError("Give a recipe with --config (cifar10_densenet, ...), or --train SRC.")
    epochs = plain_setting("max_epochs", machine.trainer.get("max_epochs", epochs))
    check_counts(1, max_epochs=epochs or 0)
    frozen, pretrained = frozen or unfreeze, bool(ckpt or model.weights)
    takes_steps = unfreeze or not frozen
    if frozen and model.arch and not pretrained:
        raise InputError("A frozen --arch needs its pretrained weights: --ckpt or --weights.")
    if frozen and not pretrained:
        ckpt = BACKBONE
    if model.arch == "wideresnet" and "depth" not in recorded.given:
        depth = 28
    is_sgds_rate = lr == 0.1 and "lr" not in (
        recorded.typed if "optimizer" in recorded.typed else recorded.given
    )
    if optimizer.startswith("adam") and is_sgds_rate:
        lr = 1e-3
    _note_unused(recorded, new=not pretrained and not frozen, steps=takes_steps)

    names = class_list(Path(model.classes) if model.classes else None)
    open_sets = partial(
        open_training_sets, data.sources(), train, val, names, unknown, held_out, limit, data.seed
    )
    sets, folder = open_sets(groups), Path(out).expanduser() if out else None
    if ckpt and folder and not frozen and should_resume(folder, resume):
        ckpt = str(folder / "last.ckpt")  # since `ckpt` may have been moved aside
    torch.manual_seed(data.seed)
    network, spec = model_to_train(
        ckpt,
        sets.classes,
        sets.dataset,
        arch=model.arch,
        weights=model.weights,
        entry=model.entry,
        transform=model.transform,
        depth=depth,
    )
    if folder is None:
        data_name, _ = catalogue.parse(train) or (Path(train).resolve().stem, None)
        kind = "finetune" if frozen else f"{spec.arch}{spec.depth or ''}"
        folder = Path("checkpoints", f"{data_name}_{kind}".replace(":", "_"))
    module = ClassifierModule(
        network,
        loss=loss,
        optimizer=optimizer,
        scheduler=scheduler,
        lr=lr,
        momentum=momentum,
        weight_decay=weight_decay,
        milestones=milestones,
        class_weights=sets.class_weights() if frozen else None,
        freeze_batch_norm=frozen,
        compile=compile,
    )
    module.spec = spec
    check_outliers(loss, bool(outliers))
    settings = recorded | {"epochs": epochs, "depth": depth, "lr": lr}
    module.recipe = recorded_recipe(settings, data.sources().listed(train, "train"))
    run = TrainingRun(folder, settings, module, recorded.given, takes_steps)
    if run.split_rule is not hold_out:
        sets = open_sets(groups, run.split_rule)
    device, is_main = run.trainer.strategy.root_device, run.trainer.is_global_zero

    def fit(images: ImageSet) -> None:
        selection = Selection(data.sources(), seed=data.seed)
        novel = selection.novel_sets(list(ood))
        if novel:
            if sets.held_out is None:
                raise InputError("--ood needs ID images to test on: give --val or --held-out.")
            samples = {name: each.sample(limit, data.seed) for name, each in novel.items()}
            curves = OODCallback(images, sets.held_out, samples, ["himplos", "energy", "msp"])
            run.trainer.callbacks.insert(0, curves)  # type: ignore[attr-defined]
        datamodule = ImageDataModule(
            replace(sets, train=images, ood=novel),
            outliers=outliers and selection.open(outliers, None, "train"),
            outlier_batch_size=outlier_batch_size,
            transform=spec.transform,
            batch_size=batch_size,
            flip=flip,
            seed=data.seed,
            workers=machine.workers,
            data_root=data.data_root,
        )
        module.outliers = datamodule.outlier_fingerprints  # a refusal must come before any file
        run.fit(datamodule)

    def backbone() -> Backbone:
        return Backbone(
            network.to(device),
            spec.transform,
            Runtime(
                tuned=tuned,
                cache_dir=cache_root(),
                batch_size=batch_size if "batch_size" in recorded.typed else None,
                workers=machine.workers,
            ),
            spec=spec,
            all_extras=True,
        )

    with run.owning_folder():
        log(f"{'Resuming' if run.resumed else 'Training'} {spec} on {len(sets.train):,} images")
        log(f"Transform: {spec.transform}")
        log(f"Device: {devices_text(device, run.trainer.world_size if takes_steps else 1)}")
        if frozen:
            finetune(backbone, sets.train, data.seed, fit if unfreeze else None, run.split_rule)
        else:
            fit(sets.train)
        if is_main:
            if not takes_steps:
                run.begin()
            run.move_outdated_guards(network)
            path = folder / "weights.ckpt"
            own = DETECTOR if frozen else None
            recipe = run.finished_recipe()
            save_classifier(path, network, spec, sets.split, own, recipe, module.outliers)
            curves = f" Curves: tensorboard --logdir {folder / 'curves'}" if takes_steps else ""
            log(f"Saved {path}.{curves}")
            report_held_out(backbone, sets, frozen)
        run.end()


def _note_unused(recorded: Settings, new: bool, steps: bool) -> None:
    """`new` is a model without weights; `steps` is a run that takes steps of SGD."""
    if not new or recorded["arch"] not in ("densenet", "wideresnet"):
        recorded.unused("only a new --arch densenet or wideresnet has a depth to choose", "depth")
    if new:
        recorded.unused("there is no --ckpt", "entry")
    if recorded["val"]:
        recorded.unused("--val gives the held-out images", "held_out")
    if not (recorded["val"] or recorded["held_out"]):
        recorded.unused("nothing is held out", "groups")
    if not steps:
        flags = sorted({*RECIPE, "outliers", "ood", "compile", "resume"} - {"batch_size"})
        recorded.unused("a head on frozen features takes no steps", *flags)
    if recorded["scheduler"] != "multistep":
        recorded.unused("only the multistep scheduler has any", "milestones")
    if not recorded["outliers"]:
        recorded.unused("there are no --outliers", "outlier_batch_size")
    recorded.unused("training takes the model's own output", "head")
