"""Tells when an image classifier is shown something it was never trained on.

`__all__` is the public interface; the submodules may change. Names are imported on first use,
so that the command line can answer `--help` without loading PyTorch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from protomask.detectors.base import Detector
    from protomask.detectors.registry import register
    from protomask.errors import InputError, ProtomaskWarning
    from protomask.features import Features
    from protomask.guard import Guard, Verdict, fit
    from protomask.guard_file import load
    from protomask.metrics import OODMetrics, ood_metrics
    from protomask.statistics import Statistics
    from protomask.transform import Transform

__all__ = [
    "Detector",
    "Features",
    "Guard",
    "InputError",
    "OODMetrics",
    "ProtomaskWarning",
    "Statistics",
    "Transform",
    "Verdict",
    "fit",
    "load",
    "ood_metrics",
    "register",
]

_HOMES = {
    "Detector": "detectors.base",
    "Features": "features",
    "Guard": "guard",
    "InputError": "errors",
    "OODMetrics": "metrics",
    "ProtomaskWarning": "errors",
    "Statistics": "statistics",
    "Transform": "transform",
    "Verdict": "guard",
    "fit": "guard",
    "load": "guard_file",
    "ood_metrics": "metrics",
    "register": "detectors.registry",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'protomask' has no attribute '{name}'")
    return getattr(importlib.import_module(f"protomask.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
