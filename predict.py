"""Classify images and flag those that are OOD. This script is the same as `protomask predict`."""

from protomask_cli.main import main

if __name__ == "__main__":
    raise SystemExit(main(command="predict"))
