"""Running the library's inference jobs under Lightning's Trainer."""
