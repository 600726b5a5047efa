"""LightningModules that train a classifier and test detectors, and a callback that does both."""

import lazy_loader

# Late, so that the commands that need no Lightning do not import it.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
