"""The training-set statistics that detectors are fitted to, and numerical tools for fitting."""
