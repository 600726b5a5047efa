"""The fit and score steps, and all that compares detectors through them."""
