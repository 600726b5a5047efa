"""The one error and the one warning that protomask raises on purpose, and their wording."""

import difflib
import errno
import numbers
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class InputError(ValueError):
    """A file, setting or argument cannot be used; the message names the cause.

    Examples:
        >>> protomask.load("absent.guard")
        Traceback (most recent call last):
        protomask.errors.InputError: The guard file absent.guard does not exist.
    """


class ProtomaskWarning(UserWarning):
    """The run goes on, but its result may not mean what you expect.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", protomask.ProtomaskWarning)
        ...     guard = protomask.load("shipped.guard")
    """


#: What a damaged file can cause: a seek to nowhere, or an archive's impossible names.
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
#: Whether `option` gives flags.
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
    """Decorates a function whose arguments have other names than its command's flags."""
    return set_for_now(_KEYWORDS, keyword_by_flag)


def option(name: str, value: object = None) -> str:
    """An argument as its caller writes it: `--per-class` in a command, `per_class=` in Python."""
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
    """Keeps our warnings for `warnings_so_far`. They are shown as usual too."""
    with set_for_now(_RECORD, {}):
        yield


def warnings_so_far(about: str | None = None) -> list[str]:
    record = _RECORD.get() or {}
    return [message for message, subject in record.items() if about in (None, subject)]


def warn(message: str, about: str = "all") -> None:
    """A page shows it beside the figures that it is `about`: `all`, `accuracy` or `table`."""
    record = _RECORD.get()
    if record is not None:
        if message in record:
            return
        record[message] = about
    warnings.warn(message, ProtomaskWarning, stacklevel=3)


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest valid one."""
    valid = {choice.lower().lstrip("-"): choice for choice in choices}
    hint = f"Choose from: {some(valid.values(), 30)}." if valid else "There are none."
    for nearest in difflib.get_close_matches(
        str(name).lower().lstrip("-"), valid, n=1, cutoff=0.65
    ):
        hint = f"Did you mean '{valid[nearest]}'?"
    return InputError(f"Unknown {kind} '{name}'. {hint}")


def some(names: Iterable[object], most: int = 5) -> str:
    """A list for a message, cut short where it is long."""
    items = [str(name) for name in names]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def reason(error: BaseException) -> str:
    """The first line of another library's error, to quote in one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0][:200].rstrip(".") if lines else type(error).__name__


@contextmanager
def explained(problem: str, *kinds: type[Exception]) -> Iterator[None]:
    """An error of these `kinds` in the block becomes an `InputError`: the `problem` and its cause.

    Our own errors pass as they are, and so do those of the machine, such as a full disk.
    """
    try:
        yield
    except kinds as error:
        if isinstance(error, InputError | ImportError) or _is_the_machines(error):
            raise
        raise InputError(f"{problem}: {reason(error)}.") from None


def _is_the_machines(error: Exception) -> bool:
    import torch  # not at the top, since `--help` must not wait for it

    if isinstance(error, OSError):
        return error.errno not in _ERRNOS_OF_DAMAGE
    return isinstance(error, torch.OutOfMemoryError)


def check_counts(least: int, **values: int | None) -> None:
    for name, value in values.items():
        if value is not None and not (isinstance(value, numbers.Integral) and value >= least):
            raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
