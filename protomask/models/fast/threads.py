"""Run cache-sized micro-batches in parallel, each on a single CPU core.

Splitting every small convolution across cores makes the cores wait for each other and pass
activations between their caches. Giving each core its own micro-batch avoids both.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")


def map_micro_batches(
    function: Callable[[Tensor], Result], images: Tensor, size: int
) -> list[Result]:
    """Apply `function` to chunks of `size` images in parallel, and return the results in order.

    The worker threads do not inherit the caller's grad mode or autocast state.
    """
    parts, threads = images.split(size), torch.get_num_threads()
    if threads == 1 or len(parts) == 1:
        return [function(part) for part in parts]
    return list(_pool(threads, os.getpid()).map(function, parts))


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Create a pool of `threads` worker threads, each of which runs PyTorch on a single core.

    The pool is cached. Pass the current process id as `process`, so that a forked child process
    gets a new pool. It could not use its parent's pool, because threads do not survive a fork.
    """
    started = threading.Barrier(threads)

    def use_one_core(_: int) -> None:
        torch.get_num_threads()  # PyTorch's first call in a thread resets that thread's count.
        torch.set_num_threads(1)
        started.wait()

    pool = ThreadPoolExecutor(threads)
    list(pool.map(use_one_core, range(threads)))
    torch.set_num_threads(threads)  # The calls above also changed the default for new threads.
    return pool
