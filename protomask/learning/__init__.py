"""From embedded images to a guard: their split, the fit, and what can be said of it."""
