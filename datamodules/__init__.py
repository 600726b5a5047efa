"""LightningDataModules: images to train a classifier on, and sets to test detectors on."""

import lazy_loader

# Late, so that the commands that need no Lightning do not import it.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
