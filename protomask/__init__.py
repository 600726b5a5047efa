"""Detect when an image classifier is shown out-of-distribution (OOD) input.

`__init__.pyi` lists the public interface. The submodules are private and may change. Names are
imported on first use, so that the command line can answer `--help` without loading PyTorch.
"""

import lazy_loader

__version__ = "0.4.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
