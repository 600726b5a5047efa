"""Count the operations of a forward pass, to estimate a run's length without timing it."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import flop_registry
from torch.utils.weak import WeakTensorKeyDictionary


class Operations(TorchDispatchMode):
    """A context manager that gathers statistics on the PyTorch operations run by this thread.

    It counts the total FLOPs, and the number of times that each tensor is used as an input.

    PyTorch's FLOP counter and torch.fx could provide the same information, but they would interfere
    with models that are running in other threads.
    """

    def __init__(self) -> None:
        super().__init__()
        self.flops = 0
        #: Whether Python code has read a tensor's value, so that control flow may depend on the
        #: input.
        self.branches = False
        #: For each live tensor, the number of operations that have taken it as input.
        self.uses = WeakTensorKeyDictionary()

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **kwargs or {})
        if formula := flop_registry.get(op.overloadpacket):
            self.flops += formula(*args, **kwargs or {}, out_val=result)
        self.branches |= torch.Tag.data_dependent_output in op.tags
        for leaf in tree_leaves(args):
            if isinstance(leaf, Tensor):
                self.uses[leaf] = self.uses.get(leaf, 0) + 1
        return result
