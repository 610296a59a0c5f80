"""Device arrays in host memory, as strict as CuPy about what may touch them."""

import inspect
import operator
import weakref
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np

GUARD, POISON = 0x5A, 0xFF  # 0xFF bytes are NaN as floats


@dataclass
class State:
    device: int = 0
    stream: object = None
    largest_allocation: int = 2**62
    free_memory: int = 2**30
    guard_bytes: int = 256
    events: list = field(default_factory=list)  # (what, stream, detail)
    guarded: list = field(default_factory=list)

    def record(self, what, detail=None):
        self.events.append((what, self.stream, detail))

    def count(self, what):
        return sum(event[0] == what for event in self.events)


state = State()


class OutOfMemoryError(MemoryError):
    pass


class Device:
    def __init__(self, device=None):
        self.id = state.device if device is None else getattr(device, "id", device)
        self.attributes = {"MultiProcessorCount": 2}
        self.mem_info = (state.free_memory, 2**31)

    def __enter__(self):
        self._previous, state.device = state.device, self.id
        return self

    def __exit__(self, *exception):
        state.device = self._previous

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id


class ndarray:
    __array_ufunc__ = None
    real_class = None

    def __init__(self, host, device=None):
        self._host, self.device = host, Device(device)

    data = property(lambda self: SimpleNamespace(ptr=self._host.ctypes.data))

    def __getattr__(self, name):
        if name.startswith("_") or not hasattr(self.real_class, name):
            raise AttributeError(name)
        if name in ("item", "tolist"):
            return getattr(self.get(), name)
        if callable(getattr(self._host, name)):
            return lambda *a, **k: on_device(getattr(np.ndarray, name))(self, *a, **k)
        return wrap(getattr(self._host, name))

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def get(self):
        state.record("download", self._host.nbytes)
        return self._host.copy()

    def copy(self):
        return ndarray(self._host.copy())

    def __getitem__(self, key):
        if isinstance(key, ndarray) and key.dtype == bool:
            state.record("download", 8)  # the size of the result
        return wrap(self._host[unwrap(key)], self.device)

    def __setitem__(self, key, value):
        self._host[unwrap(key)] = unwrap(value)

    def __len__(self):
        return len(self._host)

    def __dlpack__(self, **options):
        return self._host.__dlpack__(**options)

    def __dlpack_device__(self):
        return self._host.__dlpack_device__()


def unwrap(value):
    if isinstance(value, ndarray):
        assert value.device.id == state.device, "an array was used while another device was current"
        return value._host
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    return type(value)(map(unwrap, value)) if type(value) in (list, tuple) else value


def wrap(value, device=None):
    if isinstance(value, np.ndarray | np.generic):
        return ndarray(np.asarray(value), device)
    if hasattr(value, "_fields"):  # NumPy names the parts of a decomposition; CuPy does not
        value = tuple(value)
    return type(value)(map(wrap, value)) if type(value) in (list, tuple) else value


def on_device(function, real=None):
    """A NumPy function for device arrays, which takes only the arguments that CuPy's does."""
    signature = inspect.signature(real) if inspect.isfunction(real) else None

    def call(*args, **kwargs):
        if signature:
            signature.bind(*args, **kwargs)
        if function is np.transpose:  # a view, which needs no device
            return wrap(args[0]._host.transpose(*args[1:]), args[0].device)
        if function is np.nonzero:
            state.record("download", 8)
        with np.errstate(all="ignore"):
            return wrap(function(*unwrap(args), **{k: unwrap(v) for k, v in kwargs.items()}))

    call.__name__, call.__doc__ = function.__name__, ""
    return call


def empty(shape, dtype=float):
    """Poisoned, and between guard bytes that every launch checks."""
    size, guard = int(np.prod(shape)) * np.dtype(dtype).itemsize, state.guard_bytes
    if size > state.largest_allocation:
        raise OutOfMemoryError(f"Out of memory allocating {size} bytes")
    block = np.full(size + 2 * guard, GUARD, np.uint8)
    block[guard : guard + size] = POISON
    state.guarded.append(weakref.ref(block))
    return ndarray(block[guard : guard + size].view(dtype).reshape(shape))


def check_guards():
    state.guarded = [ref for ref in state.guarded if ref() is not None]
    for block in filter(lambda block: block is not None, (ref() for ref in state.guarded)):
        edges = np.append(block[: state.guard_bytes], block[block.size - state.guard_bytes :])
        assert (edges == GUARD).all(), "a kernel wrote outside an array"


def asarray(value, dtype=None):
    if isinstance(value, ndarray):
        return value if dtype in (None, value.dtype) else value.astype(dtype)
    host = np.array(value, dtype)
    state.record("upload", host.nbytes)
    if host.nbytes > state.largest_allocation:
        raise OutOfMemoryError(f"Out of memory allocating {host.nbytes} bytes")
    return ndarray(host)


def _define_operators():
    binary = [
        "add",
        "sub",
        "mul",
        "truediv",
        "floordiv",
        "mod",
        "pow",
        "matmul",
        "and",
        "or",
        "xor",
        "lshift",
        "rshift",
    ]
    for name in [*binary, "lt", "le", "gt", "ge", "eq", "ne", "neg", "invert", "abs"]:
        setattr(ndarray, f"__{name}__", on_device(getattr(operator, f"__{name}__")))
    for name in binary:
        forward = on_device(getattr(operator, f"__{name}__"))
        setattr(ndarray, f"__r{name}__", lambda self, other, f=forward: f(other, self))
    for kind in (bool, int, float):
        setattr(ndarray, f"__{kind.__name__}__", lambda self, kind=kind: kind(self.get()))


_define_operators()
