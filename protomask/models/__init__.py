"""Load or build a classifier, and extract its features in one forward pass."""
