"""Build Lightning's Trainer from a user's settings, on one machine or on a cluster."""
