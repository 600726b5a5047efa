"""Manage output folders: track which files protomask wrote, and move only those aside."""
