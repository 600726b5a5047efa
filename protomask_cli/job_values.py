"""Convert a command's flags to the frozen dataclasses that the library's functions take.

This module imports PyTorch and Lightning, so a command imports it only after parsing its flags.
"""

from collections.abc import Sequence
from pathlib import Path

from protomask.engine.cache import cache_root
from protomask.engine.runtime import Runtime
from protomask.files import safe_name
from protomask.jobs.choices import DataChoice, Invocation, ModelChoice
from protomask.jobs.evaluate_several import folder_names, parse_checkpoint
from protomask.log import log
from protomask.models.hardware import devices_text
from protomask_cli.parsing.options import ClassifierOptions, EngineOptions, SetOptions
from protomask_cli.parsing.parser import Settings
from protomask_cli.trainer_loop import TrainerLoop


def runtime_of(engine: EngineOptions, recorded: Settings, folder: Path) -> Runtime:
    """Turn a command's flags into a `Runtime`, which runs the model in a Lightning Trainer.

    Args:
        engine: The flags that say how to run the model, such as its precision and batch size.
        recorded: All of the command's settings, used to warn about a flag that has no effect.
        folder: The default output folder for a Lightning logger, if the flags add one.
    """
    if not engine.cache:
        recorded.unused("--no-cache turns the feature cache off", "cache_dir")
    loop = TrainerLoop(engine.trainer, folder)
    log(f"Device: {devices_text(loop.device, loop.processes)}")
    return Runtime(
        device=loop.device,
        precision=engine.precision,
        tuned=engine.tuned,
        batch_size=engine.batch_size,
        workers=engine.workers,
        cache_dir=cache_root(engine.cache_dir) if engine.cache else None,
        loop=loop,
    )


def model_of(ckpt: str | None, flags: ClassifierOptions) -> ModelChoice:
    return ModelChoice(
        model=ckpt,
        arch=flags.arch,
        entry=flags.entry,
        weights=flags.weights,
        transform=flags.transform,
        classes=Path(flags.classes) if flags.classes else None,
        head=flags.head,
        prompt=flags.prompt,
    )


def data_of(flags: SetOptions) -> DataChoice:
    return DataChoice(
        sources=flags.sources(),
        train=flags.train,
        id=flags.id,
        benchmark=flags.benchmark,
        limit=flags.limit,
        train_limit=flags.train_limit,
        seed=flags.seed,
    )


def invocation_of(
    recorded: Settings, model: ClassifierOptions, engine: EngineOptions
) -> Invocation:
    return Invocation(
        flags=dict(recorded),
        code_flags={"arch": model.arch, "plugin": engine.plugin},
        from_files=set(recorded.given) - set(recorded.typed),
    )


def results_folder(out: str | None, models: Sequence[str | None]) -> Path:
    """Return the output folder, which is `out` or else `runs/<names of the checkpoints>`."""
    name = "+".join(folder_names([parse_checkpoint(model or "model") for model in models]))
    return Path(out or Path("runs", safe_name(name))).expanduser()
