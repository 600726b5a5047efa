"""Running a model over datasets to extract and cache features, which detectors then score."""
