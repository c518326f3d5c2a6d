"""A device array that is stricter than CuPy's: nothing on the host mixes with it, and every transfer is counted."""

from dataclasses import dataclass

import numpy as np

# Each name, with the keyword arguments that it takes. `test_gpu.py` holds these to the real CuPy.
_REDUCTION = "axis keepdims"
METHODS = {
    "all": _REDUCTION, "any": _REDUCTION, "max": _REDUCTION, "min": _REDUCTION, "mean": _REDUCTION,
    "sum": f"{_REDUCTION} dtype", "var": "axis ddof", "std": "axis ddof", "argmax": "axis", "argmin": "axis",
    "astype": "order copy", "conj": "", "copy": "", "diagonal": "", "ravel": "", "reshape": "", "round": "",
    "sort": "axis", "swapaxes": "", "take": "axis", "view": "",
}  # fmt: skip
PLAIN, VIEWS = ("shape", "ndim", "size", "dtype", "nbytes", "strides"), ("T", "real", "imag")
READERS = ("__bool__", "__float__", "__int__", "tolist")
_BINARY = ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"]
OPERATORS = [
    f"__{name}__"
    for name in [
        *(prefix + name for name in _BINARY for prefix in ("", "r", "i")),
        *("matmul", "lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"),
    ]
]


class OutOfMemoryError(MemoryError):
    pass


@dataclass
class Usage:
    """`reads` are single numbers, each of which makes the host wait. Operation number `fail_at` raises `failure`."""

    uploads: int = 0
    bytes_down: int = 0
    reads: int = 0
    operations: int = 0
    fail_at: int = -1
    failure: type[Exception] = OutOfMemoryError
    stays_dead: bool = False
    limit: int = 0

    def operate(self):
        self.operations += 1
        if self.operations == self.fail_at or (self.stays_dead and self.operations > self.fail_at > 0):
            raise self.failure("Out of memory allocating 512 bytes" if self.failure is OutOfMemoryError else "lost")


usage = Usage()


def unwrap(value):
    kind = type(value)
    if kind is Array:
        return value._data
    if kind is tuple or kind is list or isinstance(value, tuple):
        return (list if kind is list else tuple)(map(unwrap, value))
    if kind is np.ndarray:
        raise TypeError("a host array was mixed with device arrays")
    return value


def wrap(value):
    """Single numbers stay on the device too."""
    if type(value) is np.ndarray:
        return Array(value)
    if isinstance(value, np.generic):
        return Array(np.asarray(value))
    return tuple(map(wrap, value)) if isinstance(value, tuple) else value


def offer(function, keywords=""):
    allowed = frozenset(keywords.split())

    def call(*arguments, **given):
        usage.operate()
        if given:
            if not allowed.issuperset(given):
                raise TypeError(f"{function.__name__} does not take {set(given) - allowed}")
            given = {key: unwrap(value) for key, value in given.items()}
        return wrap(function(*map(unwrap, arguments), **given))

    return call


def _index(key):
    for part in key if type(key) is tuple else (key,):
        if type(part) is list:
            raise TypeError("a list as an index is a hidden upload")
    return unwrap(key)


def _reader(name):
    def read(self):
        usage.operate()
        usage.reads += 1
        usage.bytes_down += self._data.nbytes * (self._data.size > 1)
        return getattr(self._data, name)()

    return read


class Array:
    __slots__ = ("_data",)
    __array_ufunc__ = None

    def __init__(self, data):
        self._data = data

    def __array__(self, *_, **__):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def __array_function__(self, function, *_):
        raise TypeError(f"numpy.{function.__name__} was given a device array")

    def __len__(self):
        return len(self._data)

    def __iter__(self):
        return (self[k] for k in range(len(self)))

    def __getitem__(self, key):
        return wrap(self._data[_index(key)])

    def __setitem__(self, key, value):
        usage.operate()
        if isinstance(value, list | tuple):
            raise TypeError("a list as a value is a hidden upload")
        self._data[_index(key)] = unwrap(value)


for _name in [*METHODS, *OPERATORS]:
    setattr(Array, _name, offer(getattr(np.ndarray, _name), METHODS.get(_name, "")))
for _name in READERS:
    setattr(Array, _name, _reader(_name))
for _name in (*PLAIN, *VIEWS):
    setattr(Array, _name, property(lambda self, name=_name: wrap(getattr(self._data, name))))
Array.__hash__ = None
