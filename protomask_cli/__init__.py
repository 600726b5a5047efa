"""The command line, one file a command. Its flags are public; its Python names are not.

Commands import PyTorch only inside `run`, so that help and mistakes are answered at once.
"""
