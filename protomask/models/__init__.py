"""From a file or a user's module to features, in one pass."""
