"""Reading YAML so that each value means what was typed.

PyYAML follows YAML 1.1, in which `010` is eight, `1:30` is ninety and `1e3` is text. Here a
number is decimal, and a time or a date is text.
"""

import re
from collections.abc import Sequence
from typing import Any

import yaml

#: The arguments of the Trainer, and of Lightning's loggers, callbacks and profilers, that take a
#: name or a path. They are listed because flags are read before Lightning is imported.
# fmt: off
TEXT_ARGUMENTS = frozenset({
    "api_key", "artifact_location", "attr_name", "batch_arg_name", "checkpoint_name", "comment",
    "default_root_dir", "dir", "dirpath", "exclude_batches_path", "experiment_key",
    "experiment_name", "filename", "filename_suffix", "id", "model_registry", "monitor", "name",
    "nvme_path", "prefix", "project", "root_dir", "run_id", "run_name", "save_dir", "sub_dir",
    "teamspace", "tracking_uri", "workspace",
})
# fmt: on
_NULL, _BOOL, _INT, _FLOAT, _TEXT, _MERGE = (
    f"tag:yaml.org,2002:{kind}" for kind in ("null", "bool", "int", "float", "str", "merge")
)
_DIGITS = "[0-9]+(_[0-9]+)*"
_WHOLE_NUMBER = re.compile(rf"[-+]?({_DIGITS}|0x[0-9a-fA-F]+)\Z")
_REAL_NUMBER = re.compile(
    rf"([-+]?({_DIGITS}\.?({_DIGITS})?|\.{_DIGITS})([eE][-+]?[0-9]+)?"
    r"|[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN))\Z"
)


class _Loader(yaml.SafeLoader):
    """A safe YAML loader that never reads a number as octal or base 60, and keeps dates as text."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [(tag, pattern) for tag, pattern in rules if tag in (_NULL, _BOOL, _MERGE)]
        for first, rules in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_whole_number(self, node: yaml.ScalarNode) -> int:
        return int(node.value, 16 if "x" in node.value else 10)


_Loader.add_implicit_resolver(_INT, _WHOLE_NUMBER, list("-+0123456789"))
_Loader.add_implicit_resolver(_FLOAT, _REAL_NUMBER, list("-+.0123456789"))
_Loader.add_constructor(_INT, _Loader.construct_whole_number)


def load_settings(text: str, keys: Sequence[str] = ()) -> Any:
    """Parse YAML settings, and keep names and paths as strings even if they look like numbers.

    `text` is either a whole file or the value of a single setting. For a single setting, pass its
    name as `keys`, split at the dots: `--trainer.logger` becomes `("trainer", "logger")`.
    """
    loader = _Loader(text)
    root = loader.get_single_node()
    if root is None:
        return None
    return loader.construct_document(_with_text_kept(root, keys))


def takes_text(keys: Sequence[str]) -> bool:
    """Return True if a nested setting must be read as text, even if it looks like a number.

    For example, `keys` is `["trainer", "logger", "name"]` for the setting `trainer.logger.name`.
    """
    if len(keys) < 2 or keys[0] != "trainer":
        return False
    return keys[-1] in TEXT_ARGUMENTS or keys[-2] in ("metadata", "tags")


def _with_text_kept(node: yaml.Node, keys: Sequence[str]) -> yaml.Node:
    """Copy a YAML node tree, and mark the values that are names or paths as strings.

    Otherwise, a name such as `007` would be parsed as a number. `keys` lists the keys that lead
    from the top of the settings to `node`, such as `("trainer", "logger")`.
    """
    if isinstance(node, yaml.MappingNode):
        pairs = [
            (key, _with_text_kept(value, [*keys, str(key.value)])) for key, value in node.value
        ]
        return yaml.MappingNode(node.tag, pairs, node.start_mark, node.end_mark)
    if isinstance(node, yaml.SequenceNode):
        items = [_with_text_kept(item, keys) for item in node.value]
        return yaml.SequenceNode(node.tag, items, node.start_mark, node.end_mark)
    if _stays_text(node, keys):
        return yaml.ScalarNode(_TEXT, node.value)
    return node


def _stays_text(scalar: yaml.Node, keys: Sequence[str]) -> bool:
    if scalar.tag not in (_BOOL, _INT, _FLOAT):
        return False
    if takes_text(keys):
        return True
    if keys and keys[0] == "trainer" and keys[-1] == "version":
        # A logger's version is a number or a name.
        return not re.fullmatch("0|[1-9][0-9]*", scalar.value)
    if keys and keys[0] == "settings":
        # Only the detector's signature tells whether `off` is a word or means false.
        return scalar.value.lower() in ("yes", "no", "on", "off")
    return False
