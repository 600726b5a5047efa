"""What the commands add to the library's jobs: an `OODModule` under Lightning's Trainer."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from lightning import Trainer

from datamodules import OODDataModule
from lightning_modules import OODModule
from lightning_modules.trainer.building import make_trainer
from lightning_modules.trainer.settings import trainer_arguments
from protomask.data.batching import Prefetcher
from protomask.data.image_set import ImageSet
from protomask.data.sets import Sets
from protomask.engine.cache import cache_root
from protomask.engine.scorer import Scorer
from protomask.errors import InputError, warn
from protomask.files import safe_name
from protomask.jobs.evaluate_several import folder_names, parse_checkpoint
from protomask.jobs.setup import COMMAND, Command
from protomask.log import log
from protomask.models.hardware import devices_text
from protomask.own_code import load_plugins
from protomask_cli.parsing.options import TRAINING_SETTINGS, EngineOptions, ModelOptions, SetOptions
from protomask_cli.parsing.parser import Settings


def job_options(
    data: SetOptions, model: ModelOptions, engine: EngineOptions, recorded: Settings, out: Path
) -> tuple[dict[str, Any], Path | None]:
    """The flags as the keywords that the jobs share; and `out`, if this process writes."""
    load_plugins(engine.plugin)
    if not engine.cache:
        recorded.unused("--no-cache keeps no features", "cache_dir")
    trainer = inference_trainer(engine.trainer, out)
    log(f"Device: {devices_text(trainer.strategy.root_device, trainer.world_size)}")
    command = Command(
        loop=partial(run_under, trainer),
        device=trainer.strategy.root_device,
        flags=dict(recorded),
        code_flags={"arch": model.arch, "plugin": engine.plugin},
        from_files=set(recorded.given) - set(recorded.typed),
    )
    COMMAND.set(command)
    options = {
        **vars(data),
        **vars(model),
        "classes": Path(model.classes) if model.classes else None,
        "settings": engine.settings,
        "cache_dir": cache_root(engine.cache_dir) if engine.cache else None,
        "tuned": engine.tuned,
        "precision": engine.precision,
        "batch_size": engine.batch_size,
        "workers": engine.workers,
    }
    return options, out if trainer.is_global_zero else None


def results_folder(out: str | None, models: Sequence[str | None]) -> Path:
    """By default, it is named after the `models`."""
    name = "+".join(folder_names([parse_checkpoint(model or "model") for model in models]))
    return Path(out or Path("runs", safe_name(name))).expanduser()


def run_under(trainer: Trainer, scorer: Scorer, sets: Sets) -> None:
    scorer.rank, scorer.processes = trainer.global_rank, trainer.world_size
    module = _JobsModule(scorer.backbone.model)
    module.scorer = scorer
    trainer.test(module, OODDataModule(sets), verbose=False)
    module.to(trainer.strategy.root_device)  # Lightning has moved it back to the CPU


class _JobsModule(OODModule):
    """The job has chosen the detectors and matched the labels, and writes its own report."""

    scorer: Scorer

    def setup(self, stage: str) -> None:
        self.scorer.fit(self.data.train_set)  # even if there is no set to test

    def loader_of(self, name: str, images: ImageSet) -> Prefetcher:
        return self.scorer.batches(images)

    def measure(self) -> None:
        if self.data.sets.groups and (self.loggers or len(self.trainer.callbacks) > 1):  # type: ignore[attr-defined]
            super().measure()


def inference_trainer(settings: dict[str, Any], folder: Path) -> Trainer:
    if str(settings.get("precision", 32)) not in ("32", "32-true"):
        raise InputError("trainer.precision would round the scores. evaluate has --precision.")
    for name in settings:
        if name in (
            "limit_test_batches",
            "limit_val_batches",
            "limit_predict_batches",
            "fast_dev_run",
        ):
            raise InputError(f"Use --limit or --train-limit in place of trainer.{name}.")
        if name in TRAINING_SETTINGS:
            warn(f"trainer.{name} is not used: it concerns training.")
    defaults = {"logger": False, "enable_checkpointing": False}
    return make_trainer(trainer_arguments(settings, folder), defaults)
