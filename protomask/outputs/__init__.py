"""Folders of outputs: which files protomask wrote, and moving only those aside."""
