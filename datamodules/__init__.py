"""LightningDataModules for training classifiers and for testing OOD detectors."""

import lazy_loader

# Each name is imported on first use, so that commands that need no Lightning do not import it.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
