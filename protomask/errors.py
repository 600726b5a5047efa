"""The error and warning classes of protomask, and helpers that word their messages."""

import difflib
import errno
import numbers
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class InputError(ValueError):
    """The error raised when a file, setting or argument is invalid. Its message names the cause.

    Examples:
        >>> protomask.load("absent.guard")
        Traceback (most recent call last):
        protomask.errors.InputError: The guard file absent.guard does not exist.
    """


class ProtomaskWarning(UserWarning):
    """The warning issued when a run continues, but its result may not mean what you expect.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", protomask.ProtomaskWarning)
        ...     guard = protomask.load("shipped.guard")
    """


#: The OS errors that a damaged file can cause, such as an invalid seek or an impossible file name
#: in an archive.
_ERRNOS_OF_DAMAGE = (
    None,
    errno.EINVAL,
    errno.EOVERFLOW,
    errno.ENOENT,
    errno.EEXIST,
    errno.EISDIR,
    errno.ENOTDIR,
    errno.ENAMETOOLONG,
    errno.ELOOP,
)
_RECORD: ContextVar[dict[str, str] | None] = ContextVar("warnings", default=None)
#: Whether `option` spells an argument as a command-line flag rather than as a Python keyword.
ON_COMMAND_LINE = ContextVar("on_command_line", default=False)
_KEYWORDS: ContextVar[Mapping[str, str] | None] = ContextVar("keywords", default=None)


@contextmanager
def set_for_now(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def naming_keywords(**keyword_by_flag: str) -> Any:
    """Return a decorator that changes how options are named in a function's error messages.

    Each keyword maps an option's command-line name to the function's own argument name. For
    example, `fit` takes the option `--train` as its argument `loader`. It is decorated with
    `@naming_keywords(train="loader")`, so that its messages say `loader=` and not `train=`.
    """
    return set_for_now(_KEYWORDS, keyword_by_flag)


def option(name: str, value: object = None) -> str:
    """Return an option's name as the user would type it, for use in a message.

    For example, `per_class` becomes `--per-class` on the command line, and `per_class=` when
    protomask is called from Python. If a `value` is given, it is appended.
    """
    if ON_COMMAND_LINE.get():
        return flag_of(name, value)
    keyword, _, key = name.partition(".")
    keyword = {"ckpt": "model", **(_KEYWORDS.get() or {})}.get(keyword, keyword)
    if key:
        return f"{keyword}={{'{key.partition('.')[0]}': ...}}"
    return f"{keyword}=" if value is None else f"{keyword}={value!r}"


def flag_of(name: str, value: object = None) -> str:
    words = name.replace("_", "-")
    if value is False:
        return f"--no-{words}"
    return f"--{words}" if value is None or value is True else f"--{words} {value}"


@contextmanager
def recorded_warnings() -> Iterator[None]:
    """A context manager that records the warnings that protomask issues inside it.

    Call `warnings_so_far` to read them. The warnings are also shown as usual, except that repeats
    of the same message are suppressed.
    """
    with set_for_now(_RECORD, {}):
        yield


def warnings_so_far(about: str | None = None) -> list[str]:
    record = _RECORD.get() or {}
    return [message for message, subject in record.items() if about in (None, subject)]


def warn(message: str, about: str = "all") -> None:
    """Issue a `ProtomaskWarning`, and record it for the HTML report.

    `about` decides where the report shows the warning. Use "accuracy" for a warning about the
    model's accuracy, "table" for one about the table of detector results, and "all" for one about
    the whole run.
    """
    record = _RECORD.get()
    if record is not None:
        if message in record:
            return
        record[message] = about
    warnings.warn(message, ProtomaskWarning, stacklevel=3)


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """Return an `InputError` for an unknown name, which suggests the closest of the `choices`.

    `kind` says what the name was meant to be, such as "detector".
    """
    valid = {choice.lower().lstrip("-"): choice for choice in choices}
    hint = f"Choose from: {some(valid.values(), 30)}." if valid else "There are none."
    for nearest in difflib.get_close_matches(
        str(name).lower().lstrip("-"), valid, n=1, cutoff=0.65
    ):
        hint = f"Did you mean '{valid[nearest]}'?"
    return InputError(f"Unknown {kind} '{name}'. {hint}")


def some(names: Iterable[object], most: int = 5) -> str:
    """Join the first `most` names with commas for a message, and add "and N more" for the rest."""
    items = [str(name) for name in names]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def reason(error: BaseException) -> str:
    """Return the first line of an exception's message, shortened for quoting in another message."""
    lines = str(error).strip().splitlines()
    return lines[0][:200].rstrip(".") if lines else type(error).__name__


@contextmanager
def explained(problem: str, *kinds: type[Exception]) -> Iterator[None]:
    """A context manager that converts exceptions of the types `kinds` to an `InputError`.

    The new message is `problem`, followed by the original cause. An `InputError`, an `ImportError`
    and system failures such as a full disk pass through unchanged.
    """
    try:
        yield
    except kinds as error:
        if isinstance(error, InputError | ImportError) or _is_system_failure(error):
            raise
        raise InputError(f"{problem}: {reason(error)}.") from None


def _is_system_failure(error: Exception) -> bool:
    import torch  # This is imported late, so that `--help` does not wait for PyTorch.

    if isinstance(error, OSError):
        return error.errno not in _ERRNOS_OF_DAMAGE
    return isinstance(error, torch.OutOfMemoryError)


def check_counts(least: int, **values: int | None) -> None:
    for name, value in values.items():
        if value is not None and not (isinstance(value, numbers.Integral) and value >= least):
            raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
