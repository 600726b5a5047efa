"""Faster ways to run a model for inference, each tested against the unmodified model."""
