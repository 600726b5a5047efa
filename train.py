"""The same as `protomask train`. See --help."""

from protomask_cli.main import main

if __name__ == "__main__":
    raise SystemExit(main(command="train"))
