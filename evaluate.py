"""Compare OOD detectors on a classifier. This script is the same as `protomask evaluate`."""

from protomask_cli.main import main

if __name__ == "__main__":
    raise SystemExit(main(command="evaluate"))
