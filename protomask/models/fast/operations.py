"""What a pass is made of. That says how long a run is without reading a clock."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import flop_registry
from torch.utils.weak import WeakTensorKeyDictionary


class Operations(TorchDispatchMode):
    """Those of this thread. PyTorch's FLOP counter and torch.fx act on all modules everywhere."""

    def __init__(self) -> None:
        super().__init__()
        self.flops = 0
        #: Whether Python has read a tensor's value, so that other images may take another route.
        self.branches = False
        #: By tensor that is still alive, how many operations have taken it.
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
