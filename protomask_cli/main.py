"""The entry point: finds the command, and turns a user's mistake into one message."""

import atexit
import gc
import importlib
import importlib.machinery
import importlib.util
import io
import logging
import os
import re
import signal
import sys
import warnings
from collections.abc import Sequence
from contextvars import copy_context
from functools import partial
from pathlib import Path
from typing import Any

from protomask import __version__
from protomask.errors import (
    ON_COMMAND_LINE,
    InputError,
    ProtomaskWarning,
    reason,
    recorded_warnings,
    unknown,
)
from protomask.log import PRINTER, masked

COMMANDS = {
    "learn": "from your images to a guard, in one step",
    "train": "train or fine-tune a classifier",
    "evaluate": "compare OOD detectors on a checkpoint",
    "predict": "give a verdict on each image",
    "serve": "give verdicts over HTTP",
    "study": "run the paper's ablations, sweeps, tuning and figures",
    "calibrate": "turn a checkpoint and data into a guard file",
    "check": "test a guard on labelled sets, or against an earlier one",
    "embed": "write a backbone's features of each image",
    "export": "write a guard as one ONNX graph",
    "data": "list or fetch the data sets; list or clear the feature cache",
    "demo": "train and evaluate a small model, offline",
}
_EXTRAS = {
    "timm": "timm",
    "transformers": "transformers",
    "huggingface_hub": "transformers",
    "pyarrow": "parquet",
    "jpeglib": "jpeg9",
    "onnx": "onnx",
    "onnxscript": "onnx",
    "onnxruntime": "onnx",
    **dict.fromkeys(["uvicorn", "starlette", "prometheus_client", "python_multipart"], "serve"),
}
#: By what PyTorch's error says.
_ADVICE = {
    "out of memory|can't allocate memory": "The memory is full. Give a smaller --batch-size.",
    "not have a deterministic": "This model needs --trainer.deterministic warn, or false.",
}
# Lightning's and PyTorch's advice about choices that are deliberate here.
_NOISE = (
    "The number of training batches",
    "Checkpoint directory .* exists and is not empty",
    "`isinstance.treespec, LeafSpec.`",
    "Total length of `(list|dict)` across ranks is zero",
    "You defined a `validation_step` but have no",
    "Grad strides do not match bucket view",
    "Found .* module.s. in eval mode",
)


def main(arguments: Sequence[str] | None = None, command: str | None = None) -> int:
    """Run `protomask COMMAND ...`, or the given command, and return the exit status."""
    if arguments is None:
        # Scanning PyTorch's and Lightning's objects for cycles, as they are imported and again
        # at exit, would take a third of a short run.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
        if command is None:
            _make_relaunchable()
        if isinstance(sys.stdout, io.TextIOWrapper):  # a file name need not be valid text
            sys.stdout.reconfigure(errors="backslashreplace")
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    program = f"{command}.py"
    try:
        if arguments == ["--version"]:
            print(__version__)
            return 0
        if command is None:
            if not arguments or arguments[0] in ("-h", "--help"):
                print(_usage())
                return 0
            command = arguments.pop(0)
            program = f"protomask {command}"
        if command not in COMMANDS:
            raise unknown("command", command, COMMANDS)
        copy_context().run(_run, command, program, arguments)
    except InputError as error:
        return _fail(str(error))
    except ModuleNotFoundError as error:
        if error.name not in _EXTRAS:
            raise
        extra = _EXTRAS[error.name]
        return _fail(f"This needs {error.name}. In the checkout, run: pip install '.[{extra}]'")
    except BrokenPipeError:  # as in `predict | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141  # as the shell reports SIGPIPE
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else f"{error}.")
    except RuntimeError as error:
        for sign, advice in _ADVICE.items():
            if re.search(sign, str(error)):
                return _fail(f"{advice} PyTorch says: {reason(error)}.")
        raise
    except KeyboardInterrupt:
        return 130
    return 0


def _run(command: str, program: str, arguments: list[str]) -> None:
    from protomask_cli.parsing.parser import parse

    module = importlib.import_module(f"protomask_cli.commands.{command}")
    values = parse(module.run, program, arguments)

    from protomask.models.hardware import keep_freed_memory

    _import_our_packages()
    keep_freed_memory()
    for name in ("lightning.pytorch.utilities.rank_zero", "lightning.fabric.utilities.distributed"):
        logging.getLogger(name).setLevel(logging.WARNING)
    ON_COMMAND_LINE.set(True)
    PRINTER.set(partial(print, flush=True))
    with warnings.catch_warnings(), recorded_warnings():
        warnings.showwarning = _show_warning
        warnings.simplefilter("default", ProtomaskWarning)
        warnings.filterwarnings("ignore", module="PIL")  # on sizes within our limit, and bad EXIF
        for pattern in _NOISE:
            warnings.filterwarnings("ignore", pattern)
        module.run(**values)


def _make_relaunchable() -> None:
    """Name the main module, which Lightning runs again for each further process.

    On Windows, the launcher `protomask.exe` hides that module.
    """
    main_module = sys.modules["__main__"]
    spec = getattr(main_module, "__spec__", None)
    is_hidden = spec.name == "__main__" if spec else not os.path.isfile(sys.argv[0])
    if is_hidden:
        main_module.__spec__ = importlib.util.find_spec("protomask_cli.__main__")


def _import_our_packages() -> None:
    """By their place, so that a user's own `datamodules` on the path does not stand in for ours."""
    home = str(Path(__file__).resolve().parents[1])
    for name in {"datamodules", "lightning_modules"} - sys.modules.keys():
        spec = importlib.machinery.PathFinder.find_spec(name, [home])
        assert spec is not None and spec.loader is not None
        sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])


def _usage() -> str:
    rows = "".join(f"\n  {name:<11}{summary}" for name, summary in COMMANDS.items())
    return f"usage: protomask --version | COMMAND [--help] ...\n\ncommands:{rows}"


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(masked(f"warning: {message}"), file=sys.stderr)


def _fail(message: str) -> int:
    print(masked(f"error: {message}"), file=sys.stderr)
    return 2
