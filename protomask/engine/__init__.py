"""From sets to features, through the one cache, and from features to detectors' scores."""
