"""The report of an evaluation: its plots, its HTML page and its TensorBoard events."""
