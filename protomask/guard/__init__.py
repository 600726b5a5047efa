"""A classifier with a fitted detector and a calibrated threshold."""
