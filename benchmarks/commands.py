"""Whole commands, start-up included: help, a misspelt flag, and an evaluation run again.

Usage: python benchmarks/commands.py [flags of evaluate.py]
"""

import statistics
import subprocess
import sys
import tempfile

from timing import seconds


def run(*arguments: str, status: int = 0) -> float:
    def work() -> None:
        done = subprocess.run(
            [sys.executable, "-m", "protomask_cli", *arguments], capture_output=True
        )
        assert done.returncode == status, done.stderr.decode()

    return seconds(work)


def main(flags: list[str]) -> None:
    for arguments, status in (("--help", 0), ("--ckp x", 2), ("--trainer.devics 2", 2)):
        times = [run("evaluate", *arguments.split(), status=status) for _ in range(5)]
        print(f"evaluate {arguments:<22}{statistics.median(times):8.2f} s")
    if flags:
        with tempfile.TemporaryDirectory() as scratch:
            folders = ["--cache-dir", f"{scratch}/cache", "--out", f"{scratch}/out"]
            command = ["evaluate", *flags, *folders]
            print(f"{'first evaluation':<31}{(first := run(*command)):8.2f} s")
            for name, more in (
                ("the same again", []),
                ("other settings", ["--settings.himplos.p", "30"]),
            ):
                again = statistics.median(run(*command, *more) for _ in range(3))
                print(f"{name:<31}{again:8.2f} s {first / again:6.1f} x")


if __name__ == "__main__":
    main(sys.argv[1:])
