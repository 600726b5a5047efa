"""The settings of a run, as YAML that reads back the same."""

import re
from typing import Any

import yaml

#: Wider than YAML 1.1's floats, which leave out `1e-4`.
NUMBER = re.compile(r"[-+]?(([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?|\.inf)$")


def to_yaml(settings: Any) -> str:
    return yaml.dump(
        settings, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None
    )


class _Dumper(yaml.SafeDumper):
    """Quotes any text that a YAML reader would take for something else."""

    def ignore_aliases(self, data: Any) -> bool:
        return True


_Dumper.add_implicit_resolver("tag:yaml.org,2002:float", NUMBER, "-+.0123456789")
