"""The entry point, which runs a command and prints a user's mistake as one error message."""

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
    "learn": "make a guard from your images, without a model of your own",
    "train": "train or fine-tune a classifier",
    "evaluate": "compare OOD detectors on a trained classifier",
    "predict": "classify images with a guard, and flag those that are OOD",
    "serve": "serve a guard's predictions over HTTP",
    "study": "run the HIMPLoS paper's ablations, sweeps, tuning and figures",
    "calibrate": "make a guard from a classifier, or change a guard's threshold",
    "check": "test a guard, or compare it with an earlier one",
    "embed": "write a feature vector for each image",
    "export": "export a guard as one ONNX model",
    "data": "list or download datasets, or list or clear the feature cache",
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
#: The advice to print for a PyTorch error whose message matches each regular expression.
_ADVICE = {
    "out of memory|can't allocate memory": "The memory is full. Give a smaller --batch-size.",
    "not have a deterministic": "This model needs --trainer.deterministic warn, or false.",
}
# These warnings of Lightning and PyTorch are hidden, because they concern deliberate choices.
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
    """Run a command-line command, and return its exit status.

    `arguments` defaults to `sys.argv[1:]`, and its first item names the command. A script such as
    `train.py` always runs the same command, so it passes that name as `command` instead.
    """
    if arguments is None:
        # Make garbage collection rare. Scanning PyTorch's and Lightning's objects for cycles,
        # during import and again at exit, would take about 33 % of a short run.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
        if command is None:
            _make_relaunchable()
        if isinstance(sys.stdout, io.TextIOWrapper):  # A file name may not be valid Unicode.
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
    except BrokenPipeError:  # The reader has closed the pipe, as in `predict | head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141  # This is the status that a shell reports for SIGPIPE.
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
        # Pillow warns about bad EXIF data, and about large images that are within our own limit.
        warnings.filterwarnings("ignore", module="PIL")
        for pattern in _NOISE:
            warnings.filterwarnings("ignore", pattern)
        module.run(**values)


def _make_relaunchable() -> None:
    """Make sure that Lightning can start this program again in further processes.

    To use several devices, Lightning reruns the `__main__` module by name. The Windows launcher
    `protomask.exe` hides that name, so this function restores it.
    """
    main_module = sys.modules["__main__"]
    spec = getattr(main_module, "__spec__", None)
    is_hidden = spec.name == "__main__" if spec else not os.path.isfile(sys.argv[0])
    if is_hidden:
        main_module.__spec__ = importlib.util.find_spec("protomask_cli.__main__")


def _import_our_packages() -> None:
    """Import protomask's `datamodules` and `lightning_modules` packages by their location on disk.

    A plain import could find a user's own package of the same name instead.
    """
    home = str(Path(__file__).resolve().parents[1])
    for name in {"datamodules", "lightning_modules"} - sys.modules.keys():
        spec = importlib.machinery.PathFinder.find_spec(name, [home])
        assert spec is not None and spec.loader is not None
        sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])


def _usage() -> str:
    rows = "".join(f"\n  {name:<11}{summary}" for name, summary in COMMANDS.items())
    return (
        "usage: protomask --version | COMMAND [--help] ...\n\n"
        "Detect out-of-distribution (OOD) images. A guard is a classifier with an OOD\n"
        "detector and a threshold, stored in one file.\n\n"
        f"commands:{rows}"
    )


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(masked(f"warning: {message}"), file=sys.stderr)


def _fail(message: str) -> int:
    print(masked(f"error: {message}"), file=sys.stderr)
    return 2
