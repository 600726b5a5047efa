"""Lightning Trainers from a user's `trainer` settings."""

import ast
import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING, Any

from protomask.errors import InputError, reason, unknown

if TYPE_CHECKING:
    from lightning import Trainer


def check_trainer_settings(settings: dict[str, Any]) -> None:
    """Refuse a misspelt argument, reading Lightning's source since importing it takes seconds."""
    if not settings:
        return
    package = importlib.util.find_spec("lightning")
    assert package is not None and package.origin is not None
    source = Path(package.origin).parent / "pytorch" / "trainer" / "trainer.py"
    names = [
        argument.arg
        for node in ast.walk(ast.parse(source.read_bytes()))
        if isinstance(node, ast.FunctionDef) and node.name == "__init__"
        for argument in node.args.kwonlyargs
    ]
    for name in list(settings):
        settings[key := str(name).strip().lower().replace("-", "_")] = settings.pop(name)
        if key not in names:
            raise unknown("Trainer setting", name, names)
        if key in ("callbacks", "plugins", "use_distributed_sampler"):
            raise InputError(f"The Trainer's '{key}' cannot be set from a flag or a settings file.")


def device_type(settings: dict[str, Any]) -> str:
    from protomask.models.hardware import pick_device

    accelerator = str(settings.get("accelerator", "auto")).lower()
    return pick_device().type if accelerator == "auto" else accelerator.replace("gpu", "cuda")


def make_trainer(settings: dict[str, Any], **defaults: Any) -> "Trainer":
    """The user's settings over the command's. The DataModules share out the data themselves."""
    from lightning import Trainer
    from lightning.pytorch.utilities.exceptions import MisconfigurationException

    from lightning_modules.progress import ProgressBar

    arguments = {"enable_model_summary": False, **defaults, **settings}
    arguments["accelerator"] = device_type(settings)
    if arguments.get("enable_progress_bar", True):
        arguments["callbacks"] = [*arguments.get("callbacks", []), ProgressBar()]
    try:
        return Trainer(use_distributed_sampler=False, **arguments)
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"Lightning refuses the Trainer settings: {reason(error)}.") from None
