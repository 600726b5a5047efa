"""Training classifiers and testing detectors under Lightning."""

import lazy_loader

# Each name is imported on first use. Only `train` needs our `datamodules`, so the others work
# beside a user's own package of that name.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
