"""One function for each task, such as `evaluate` or `fit`, for both commands and programs."""
