"""The library's engine for a checkpoint, with Lightning's Trainer as its loop."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from lightning import Trainer
from torch import Tensor

from datamodules.ood import OODData
from lightning_modules.ood import OODModule
from protomask.data.image_set import ImageSet
from protomask.data.loaders import Chunking
from protomask.detectors.presets import published_settings
from protomask.detectors.specs import Lineup, choose
from protomask.detectors.statistics import Statistics
from protomask.errors import InputError
from protomask.evaluation.backbone import example_input, prepare_backbone
from protomask.evaluation.cache import cache_root
from protomask.evaluation.evaluator import Evaluator
from protomask.evaluation.steps import Scored, Steps
from protomask.files import check_writable, safe_name
from protomask.models.backbones import Description
from protomask.models.hardware import devices_text
from protomask_cli.models import open_classifier
from protomask_cli.options import EngineOptions, ModelOptions
from protomask_cli.plugins import load_plugins
from protomask_cli.trainers import make_trainer


class TrainerLoop:
    def __init__(self, trainer: Trainer) -> None:
        self.trainer, self.device = trainer, trainer.strategy.root_device
        self.processes, self.leads = trainer.world_size, trainer.is_global_zero

    def fit(
        self, steps: Steps, images: ImageSet, chunking: Chunking, new: Callable[[], Statistics]
    ) -> tuple[Statistics, Tensor]:
        module = OODModule(steps, new_statistics=new)
        self.trainer.validate(module, OODData([images], chunking), verbose=False)
        return module.statistics, module.fitted_on

    def score(
        self, steps: Steps, sets: Mapping[str, ImageSet], chunking: Chunking
    ) -> dict[str, Scored]:
        module = OODModule(steps, list(sets))
        self.trainer.test(module, OODData(list(sets.values()), chunking), verbose=False)
        return module.scored


@dataclass(frozen=True)
class Engine:
    evaluator: Evaluator
    description: Description
    #: `specs.choose`, with the user's settings and those published for this model.
    choose: Callable[..., Lineup]


def open_engine(ckpt: str | None, model: ModelOptions, options: EngineOptions) -> Engine:
    if str(options.trainer.get("precision", 32)) not in ("32", "32-true"):
        raise InputError("Use --precision, which leaves the detectors' arithmetic exact.")
    for name in {"limit_test_batches", "limit_val_batches", "fast_dev_run"} & set(options.trainer):
        raise InputError(f"Use --limit or --train-limit in place of trainer.{name}.")
    load_plugins(options.plugin)
    loop = TrainerLoop(make_trainer(options.trainer, logger=False, enable_checkpointing=False))
    classifier = open_classifier(ckpt, model)
    description = classifier.description
    backbone = prepare_backbone(
        classifier.model,
        description.transform,
        example_input(description.transform),
        description=description,
        device=loop.device,
        tuned=options.tuned,
        precision=options.precision,
        cache_root=cache_root(options.cache_dir) if options.cache else None,
    )
    say = partial(print, flush=True)
    loading = options.batch_size, options.workers
    evaluator = Evaluator(backbone, loop, description.classes, *loading, say)
    evaluator.say(f"Recognised {classifier.kind}: {description}")
    evaluator.say(f"Transform: {description.transform}")
    evaluator.say(f"Device: {devices_text(loop.device, loop.processes)}")
    published = published_settings(description, model.weights)
    choice = partial(choose, given=options.settings, published=published)
    return Engine(evaluator, description, choice)


def results_folder(out: str | None, model: str | None) -> Path:
    """By default named after the `model`. It is made now, so that a bad one fails early."""
    path = Path(model or "model").absolute()
    name = path.parent.name if path.stem in ("weights", "last") else path.name.partition(".")[0]
    folder = Path(out or Path("runs", safe_name(name))).expanduser()
    check_writable(folder)
    return folder
