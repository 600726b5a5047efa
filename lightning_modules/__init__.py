"""Lightning modules and a callback for training classifiers and testing OOD detectors."""

import lazy_loader

# Each name is imported on first use. Only `train` imports our `datamodules` package, so the other
# names work even if the user has a package called `datamodules`.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
