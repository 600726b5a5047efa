"""A safe pickle reader, for CIFAR's files and for checkpoints that `torch.load` rejects.

Nothing that a file names is imported, built or run. Each such object becomes an `Inert` instead.
"""

import io
import pickle
import zipfile
from collections import OrderedDict
from pathlib import Path
from typing import Any, BinaryIO, ClassVar

import torch
from torch import Tensor

_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
_TYPES = {
    "FloatStorage": torch.float32,
    "DoubleStorage": torch.float64,
    "HalfStorage": torch.float16,
    "BFloat16Storage": torch.bfloat16,
    "LongStorage": torch.int64,
    "IntStorage": torch.int32,
    "ShortStorage": torch.int16,
    "CharStorage": torch.int8,
    "ByteStorage": torch.uint8,
    "BoolStorage": torch.bool,
    "ComplexFloatStorage": torch.complex64,
    "ComplexDoubleStorage": torch.complex128,
    "UntypedStorage": torch.uint8,
}


class Inert(dict[Any, Any]):
    """A harmless placeholder for an object in a pickle file, whose real class is never imported.

    It records the name of the class, the constructor's arguments, the pickled state and any
    dictionary items.
    """

    name = "object"
    arguments: tuple[Any, ...] = ()
    state: Any = None
    __hash__ = object.__hash__  # type: ignore[assignment]

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self.arguments = arguments

    def __call__(self, *arguments: Any) -> "Inert":
        return type(self)()

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def append(self, item: Any) -> None: ...

    add = extend = append


def read_inert(path: Path) -> Any:
    """Unpickle a file without running its code. Unknown objects become `Inert` placeholders."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            file.seek(0)
            return _read_stream(file, path.stat().st_size)
    with zipfile.ZipFile(path) as archive:
        main = next(name for name in archive.namelist() if name.endswith("/data.pkl"))
        reader = _Reader(
            io.BytesIO(archive.read(main)), sum(i.file_size for i in archive.infolist())
        )
        content = reader.load()
        for key, values in reader.storages.items():
            _fill(values, archive.read(f"{main.removesuffix('.pkl')}/{key}"))
        return content


def _read_stream(file: BinaryIO, room: int) -> Any:
    """Safely read a plain pickle, or a checkpoint in the format of PyTorch before 1.6.

    `room` is the file's size in bytes. It caps memory allocations, in case a malicious file claims
    to hold a larger object than it does.
    """
    first = _Reader(file, room).load()
    if not (isinstance(first, int) and first == _LEGACY_MAGIC):
        return first
    # An old PyTorch checkpoint consists of five consecutive pickles, followed by the tensors' data.
    _Reader(file, room).load(), _Reader(file, room).load()
    reader = _Reader(file, room)
    content = reader.load()
    for key in _Reader(file, room).load():
        file.read(8)
        _fill(reader.storages[key], file.read(reader.storages[key].nbytes))
    return content


def _fill(values: Tensor, data: bytes) -> None:
    if len(data) != values.nbytes:
        raise EOFError("a tensor is cut off")
    if data:
        values.copy_(torch.frombuffer(bytearray(data), dtype=values.dtype))


# This extends the pure-Python unpickler, because the C one allocates a table whose size the file
# dictates.
class _Reader(pickle._Unpickler):
    def __init__(self, file: BinaryIO, room: int) -> None:
        super().__init__(file, encoding="latin-1")
        self.room = room
        self.storages: dict[str, Tensor] = {}

    def persistent_load(self, pid: Any) -> Any:
        # The format before PyTorch 1.6 stores a module's class here, with its source code.
        if pid[0] == "module":
            return pid[1]
        _, dtype, key, _, count, *_ = pid
        if key not in self.storages:
            self.room -= count * dtype.itemsize
            if count < 0 or self.room < 0:
                raise EOFError("its tensors are larger than the file")
            self.storages[key] = torch.zeros(count, dtype=dtype)
        return self.storages[key]

    def _load_bytearray(self) -> None:
        """Unpickle a bytearray, after checking that its declared size fits in the file.

        Python's own unpickler would allocate whatever size the file declares.
        """
        reader: Any = self
        size = int.from_bytes(reader.read(8), "little")
        if size > self.room:
            raise EOFError("it declares more bytes than it has")
        reader.append(bytearray(reader.read(size)))

    dispatch: ClassVar[Any] = pickle._Unpickler.dispatch | {pickle.BYTEARRAY8[0]: _load_bytearray}  # type: ignore[operator]

    def find_class(self, module: str, name: str) -> Any:
        """Return a safe substitute for the class or function that a pickle asks to import.

        Dtypes, `OrderedDict` and PyTorch's functions for rebuilding tensors get working
        substitutes. Anything else gets a placeholder class that only records its arguments.
        """
        if module in ("torch", "torch.cuda", "torch.storage") and name in _TYPES:
            return _TYPES[name]
        if module == "torch" and isinstance(vars(torch).get(name), torch.dtype):
            return vars(torch)[name]
        # These functions are created anew on each call. If they were shared, a malicious pickle
        # could modify their attributes and affect later loads.
        known = {
            "collections.OrderedDict": OrderedDict,
            "_codecs.encode": lambda text, _: text.encode("latin-1"),
            "torch._utils._rebuild_tensor": lambda *parts: _view(*parts),
            "torch._utils._rebuild_tensor_v2": lambda *parts: _view(*parts[:4]),
            "torch._utils._rebuild_tensor_v3": lambda raw, *parts: _view(
                raw.view(parts[5]), *parts[:3]
            ),
            "torch._tensor._rebuild_from_type_v2": lambda rebuild, _, parts, state: rebuild(*parts),
            "torch._utils._rebuild_parameter": lambda tensor, *_: tensor,
            "torch._utils._rebuild_parameter_with_state": lambda tensor, *_: tensor,
            "torch.storage._load_from_bytes": lambda data: _read_stream(
                io.BytesIO(data), len(data)
            ),
        }
        return known.get(f"{module}.{name}") or type(
            "Inert", (Inert,), {"name": f"{module}.{name}"}
        )


def _view(storage: Tensor, offset: int, size: Any, stride: Any) -> Tensor:
    return Tensor.as_strided(storage, size, stride, offset)  # This call also checks the bounds.
