"""Readers that each turn one file format into an `ImageSet`."""
