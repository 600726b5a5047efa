"""The same as `protomask evaluate`. See --help."""

from protomask_cli.main import main

if __name__ == "__main__":
    raise SystemExit(main(command="evaluate"))
