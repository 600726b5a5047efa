"""A second device for machines that have none.

Its tensors report the device `meta` and keep their values on the CPU. Like a GPU's, they refuse
to meet CPU tensors or to become numpy arrays, and each wait for a value on the host is counted.
Like Apple's MPS, the device can also lack float64.
"""

from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from protomask.models.hardware import float64_device

DEVICE, CPU = torch.device("meta"), torch.device("cpu")
aten = torch.ops.aten
#: Their result, or its shape, is needed on the host.
WAITING = {
    aten._local_scalar_dense,
    aten.is_nonzero,
    aten.item,
    aten.equal,
    aten.nonzero,
    aten.masked_select,
    aten._unique2,
    aten.unique_dim,
    aten.bincount,
}
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


@dataclass
class Simulation:
    float64: bool = True
    device: torch.device = DEVICE
    #: The operations that made the host wait.
    syncs: list = field(default_factory=list)


class Elsewhere(torch.Tensor):
    @staticmethod
    def __new__(cls, values):
        with torch.inference_mode(values.is_inference()):
            layout = dict(strides=values.stride(), storage_offset=values.storage_offset())
            return cls._make_wrapper_subclass(
                cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
            )

    def __init__(self, values):
        self.held = values

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise RuntimeError("A simulated tensor is used outside its simulation.")

    def __repr__(self):
        return f"Elsewhere({self.held!r})"

    def numpy(self, **options):
        raise TypeError("can't convert a device tensor to numpy. Use Tensor.cpu() first.")

    def __array__(self, *arguments, **options):
        return self.numpy()

    def __reduce_ex__(self, protocol):
        raise TypeError("A pickled device tensor would open a context in every process.")

    def tolist(self):
        return self.cpu().tolist()


class _Operations(TorchDispatchMode):
    def __init__(self, simulation):
        super().__init__()
        self.simulation = simulation

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, kind = dict(kwargs or {}), func.overloadpacket
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        mine = [x for x in tensors if isinstance(x, Elsewhere)]
        target = kwargs.get("device") or (DEVICE if mine else CPU)
        if not mine and target != DEVICE:
            return func(*args, **kwargs)
        if any(x.is_meta and not isinstance(x, Elsewhere) for x in tensors):
            raise RuntimeError(f"{func} got a tensor that escaped the simulation.")
        if func.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd):
            with self:  # inference mode hands these over whole
                return func.decompose(*args, **kwargs)
        self._check_devices(kind, args, tensors)
        masks = kind in INDEXING and any(x.dtype == torch.bool for x in args[1] if x is not None)
        to_host = target == CPU or (kind is aten.copy_ and not isinstance(args[0], Elsewhere))
        if kind in WAITING or masks or to_host:
            self.simulation.syncs.append(str(func))
        if "device" in kwargs:
            kwargs["device"] = CPU
        args, kwargs = tree_map(lambda x: x.held if isinstance(x, Elsewhere) else x, (args, kwargs))
        result, wrappers = func(*args, **kwargs), {id(x.held): x for x in mine}
        return result if to_host else tree_map(lambda x: self._wrapped(x, wrappers), result)

    def _check_devices(self, kind, args, tensors):
        """CUDA lets through only copies, single numbers, and indices into a device tensor."""
        if kind in INDEXING and isinstance(args[0], Elsewhere):
            tensors = [x for x in tensors if not any(x is index for index in args[1])]
        strangers = [x for x in tensors if not isinstance(x, Elsewhere) and x.ndim]
        if strangers and len(strangers) < len(tensors) and kind is not aten.copy_:
            raise RuntimeError(f"Expected all tensors to be on the same device, in {kind}.")

    def _wrapped(self, value, wrappers):
        if not isinstance(value, torch.Tensor):
            return value
        if value.dtype == torch.float64 and not self.simulation.float64:
            raise TypeError("Cannot convert a tensor to float64, which this device lacks.")
        return wrappers[id(value)] if id(value) in wrappers else Elsewhere(value)


class _Constructors(TorchFunctionMode):
    """PyTorch drops the values of a tensor that is made from a list on `meta`."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.new_tensor:
            kwargs = {"dtype": args[0].dtype, "device": args[0].device} | kwargs
            func, args = torch.tensor, args[1:]
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return func(*args, **kwargs | {"device": CPU}).to(DEVICE)
        return func(*args, **kwargs)


@contextmanager
def simulated(float64=True):
    simulation = Simulation(float64)
    float64_device.cache_clear()
    try:
        with _Constructors(), _Operations(simulation):
            yield simulation
    finally:
        float64_device.cache_clear()
