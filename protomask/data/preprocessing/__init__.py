"""Decode and resize images to uint8 batches, and normalise those for a model."""
