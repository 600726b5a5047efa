"""The detection methods. Each has its own file, which starts with its citation and its formula."""
