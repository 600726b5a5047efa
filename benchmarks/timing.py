"""Helpers for timing on a noisy machine, where the compared functions must take turns."""

import statistics
import time
from collections.abc import Callable, Mapping


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def race(rivals: Mapping[str, Callable[[], float]], rounds: int, images: int) -> None:
    """Run the functions in `rivals` in turn for several rounds, and print how fast each one is.

    Each function processes `images` images, and returns the seconds that it took. The output gives
    its median throughput, and its speed relative to the first function.
    """
    for rival in rivals.values():
        rival()
    times = [{name: rival() for name, rival in rivals.items()} for _ in range(rounds)]
    first = next(iter(rivals))
    for name in rivals:
        rate = images / statistics.median(row[name] for row in times)
        ratios = [row[first] / row[name] for row in times]
        low, median, high = statistics.quantiles(ratios, n=4, method="inclusive")
        print(f"{name:<44}{rate:8.0f} images/s {median:7.3f} x (quartiles {low:.3f}, {high:.3f})")


def timed(work: Callable[[], object]) -> Callable[[], float]:
    return lambda: seconds(work)
