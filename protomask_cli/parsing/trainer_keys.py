"""Merge the `trainer` settings of several files and flags, as LightningCLI does."""

from typing import Any

from protomask.settings.types import as_list

#: The arguments of the Trainer and of its strategies that take one of Lightning's classes. They
#: are listed because flags are read before Lightning is imported.
CLASS_ARGUMENTS = (
    "accelerator",
    "callbacks",
    "checkpoint_io",
    "cluster_environment",
    "logger",
    "plugins",
    "precision_plugin",
    "profiler",
    "strategy",
)


class OneKey(dict[str, Any]):
    """A dict that comes from a dotted flag, such as `{"devices": 2}` from `--trainer.devices 2`.

    The type tells `merge_arguments` to change only this key of the setting, and to keep the keys
    that were set earlier. A plain dict would normally replace the whole setting.
    """


def merge_arguments(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """Merge two dicts of constructor arguments for a Trainer or another Lightning class.

    Return a new dict, in which the values of `new` replace those of `old`, except in these cases:

    - A key that ends in `+`, such as `callbacks+`, appends to the old list.
    - For an argument that is itself an object, such as `logger`, the old and the new constructor
      arguments of that object are merged.
    - A dict that comes from a dotted flag (a `OneKey`) changes only its own key in the old dict.
    """
    merged = dict(old)
    for key, value in new.items():
        name = str(key).removesuffix("+")
        earlier = merged.get(name)
        if name != str(key):
            merged[name] = [*as_list(earlier), *as_list(value)]
        elif name in CLASS_ARGUMENTS:
            merged[name] = _merge_class(earlier, value)
        elif isinstance(value, OneKey):
            merged[name] = merge_arguments(_with_text_keys(earlier), value)
        else:
            merged[name] = value
    return merged


def _with_text_keys(value: Any) -> dict[str, Any]:
    return {str(key): item for key, item in value.items()} if isinstance(value, dict) else {}


def _merge_class(old: Any, new: Any) -> Any:
    """Merge an `old` and a `new` value of a Trainer option such as `logger` or `callbacks`.

    Normally, the constructor arguments in `new` are added to those in `old`, and override them. For
    example, `"CSVLogger"` followed by `{"name": "run1"}` describes `CSVLogger(name="run1")`.

    There are two exceptions:

    - If `old` is a list, such as of callbacks, and `new` holds only constructor arguments, they are
      merged into the last item of the list.
    - `new` replaces `old` if they name different classes, or if either is another kind of value,
      such as False, "ddp" or a list.
    """
    if isinstance(old, list) and old and isinstance(new, dict) and "class_path" not in new:
        return [*old[:-1], _merge_class(old[-1], new)]
    if not (_describes_class(old) and _describes_class(new)):
        return new
    before, after = _in_full(old), _in_full(new)
    if _changes_class(before, after):
        return new

    merged = before | after
    for group in ("init_args", "dict_kwargs"):
        merged[group] = merge_arguments(before[group], after[group])
    return {key: value for key, value in merged.items() if value != {}}


def _describes_class(value: Any) -> bool:
    """Return whether a Trainer setting describes an object to construct, such as a logger.

    The result is True for a class name such as `CSVLogger`, and for a dict of constructor
    arguments. It is False for booleans, lists and lower-case shortcuts such as `ddp`.
    """
    if isinstance(value, dict):
        groups = value.get("init_args"), value.get("dict_kwargs")
        return all(isinstance(group, dict | None) for group in groups)
    return isinstance(value, str) and value != value.lower()


def _in_full(value: str | dict[str, Any]) -> dict[str, Any]:
    """Expand a class name, or a dict that describes an object, to Lightning's full form.

    The full form is a dict with the class name under `class_path`, if a class is named. It holds
    the constructor arguments under `init_args`, and any extra `**kwargs` under `dict_kwargs`.

    - `"CSVLogger"` becomes `{"class_path": "CSVLogger", "init_args": {}, "dict_kwargs": {}}`.
    - `{"name": "run1"}` becomes `{"init_args": {"name": "run1"}, "dict_kwargs": {}}`.
    """
    loose: dict[str, Any] = dict(value) if isinstance(value, dict) else {"class_path": value}
    full = {"class_path": loose.pop("class_path")} if "class_path" in loose else {}
    dict_kwargs = loose.pop("dict_kwargs", None) or {}
    init_args = loose.pop("init_args", None) or {}
    return full | {"init_args": loose | init_args, "dict_kwargs": dict_kwargs}


def _changes_class(before: dict[str, Any], after: dict[str, Any]) -> bool:
    paths = [str(each["class_path"]) for each in (before, after) if "class_path" in each]
    return len({path.rpartition(".")[2] for path in paths}) == 2
