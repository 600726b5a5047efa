"""The command-line interface. Its flags are public, but its Python names are not.

Commands import PyTorch only inside their `run` function, so that `--help` and errors in the flags
are printed at once.
"""
