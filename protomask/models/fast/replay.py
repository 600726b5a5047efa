"""Any model's pass on a CPU, recorded once and replayed in the faster of two forms."""

import copy
import time
from collections.abc import Callable
from contextlib import suppress

from torch import Tensor, fx

from protomask.models.fast.attention import spell_out_attention
from protomask.models.fast.class_token import drop_unread_tokens
from protomask.models.fast.fusing import fuse, winograd_share
from protomask.models.fast.onednn_graph import onednn_graph, suits_a_graph
from protomask.models.fast.recording import record, runnable
from protomask.models.passes import same

Replay = Callable[[Tensor], tuple[Tensor, ...]]
#: A graph also leaves the interpreter to other threads, which a trial on one does not show.
_LENIENCE = 1.25
#: Above this share of wide convolutions, the operators win without a trial.
_WINOGRAD_WINS = 0.25


def replayed(function: Replay, example: Tensor) -> Replay:
    """`function`, for input like `example`. It raises if that branches on a tensor's values.

    A oneDNN graph is usually the faster form. But for some mixes of layouts it has only slow
    reference kernels, and it can misread a step that is in place, so it has to pass a trial.
    """
    graph = record(function, example)
    if drop_unread_tokens(graph):
        graph = record(runnable(graph), example)
    if not suits_a_graph(graph) or winograd_share(graph) > _WINOGRAD_WINS:
        return _by_operator(graph)
    by_operator = _by_operator(copy.deepcopy(graph))
    with suppress(Exception):
        spell_out_attention(graph)
        compiled = onednn_graph(runnable(graph), example)
        if _passes_trial(compiled, by_operator, example):
            return compiled
    return by_operator


def _by_operator(graph: fx.Graph) -> Replay:
    fuse(graph)
    return runnable(graph).forward


def _passes_trial(compiled: Replay, rival: Replay, example: Tensor) -> bool:
    if not all(map(same, compiled(example), rival(example))):
        return False
    rounds = (_seconds(compiled, example) < _LENIENCE * _seconds(rival, example) for _ in range(2))
    return any(rounds)


def _seconds(replay: Replay, example: Tensor) -> float:
    start = time.perf_counter()
    replay(example)
    return time.perf_counter() - start
