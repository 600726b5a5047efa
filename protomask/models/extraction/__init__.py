"""Locate any model's classification head and feature maps, and read them in one forward pass."""
