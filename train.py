"""Train or fine-tune a classifier. This script is the same as `protomask train`."""

from protomask_cli.main import main

if __name__ == "__main__":
    raise SystemExit(main(command="train"))
