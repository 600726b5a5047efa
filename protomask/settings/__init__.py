"""Settings as plain values: reading them from YAML, and checking their types."""
