"""Time whole commands: printing the help, rejecting a misspelt flag, and repeating an evaluation.

Usage: python benchmarks/commands.py [flags of evaluate.py]
"""

import subprocess
import sys
import tempfile

import numpy as np
from timing import seconds

#: This script runs a command, and prints the seconds that it takes after its imports.
AFTER_IMPORTS = """
import contextlib, sys, time
import protomask_cli.job_values, protomask.jobs.evaluate
from protomask_cli.main import main
with contextlib.suppress(ImportError):
    import timm
start = time.perf_counter()
assert main(sys.argv[1:]) == 0
print(time.perf_counter() - start)
"""


def quick(*arguments: str, status: int) -> float:
    command = [sys.executable, "-m", "protomask_cli", "evaluate", *arguments]

    def work() -> None:
        done = subprocess.run(command, capture_output=True)
        assert done.returncode == status, done.stderr.decode()

    return seconds(work)


def evaluation(*flags: str) -> np.ndarray:
    """Run `protomask evaluate`, and return its time in seconds with and without the imports."""
    command, printed = [sys.executable, "-c", AFTER_IMPORTS, "evaluate", *flags], []
    whole = seconds(lambda: printed.append(subprocess.check_output(command)))
    return np.array([whole, float(printed[0].splitlines()[-1])])


def main(flags: list[str]) -> None:
    for arguments, status in (("--help", 0), ("--ckp x", 2), ("--trainer.devics 2", 2)):
        taken = np.median([quick(*arguments.split(), status=status) for _ in range(5)])
        print(f"evaluate {arguments:<22}{taken:8.2f} s")
    if not flags:
        return
    with tempfile.TemporaryDirectory() as scratch:
        flags += ["--cache-dir", f"{scratch}/cache", "--out", f"{scratch}/out"]
        times = {"first evaluation": evaluation(*flags)}
        times["the same again"] = np.median([evaluation(*flags) for _ in range(3)], axis=0)
        others = [evaluation(*flags, "--settings.himplos.p", p) for p in ("20", "30", "40")]
        times["other settings"] = np.median(others, axis=0)
    for name, (whole, inner) in times.items():
        gain, inner_gain = times["first evaluation"] / (whole, inner)
        aside = f"imports aside {inner:7.2f} s {inner_gain:5.1f} x"
        print(f"{name:<31}{whole:8.2f} s {gain:5.1f} x   {aside}")


if __name__ == "__main__":
    main(sys.argv[1:])
