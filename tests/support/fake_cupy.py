"""A strict stand-in for CuPy that computes with NumPy. It shows nothing about a GPU.

It has the restrictions of the oldest supported CuPy, computes in its input's precision,
refuses to mix with NumPy or to work off the current device, counts synchronisations, and
records each name and keyword used.
"""

import operator
import sys
import threading
import types
from collections import Counter, defaultdict

import numpy as np
import scipy.linalg

#: Dotted name -> the keywords that it was called with.
used = defaultdict(set)
#: Calls by dotted name, and "sync" and "host entries" for reads by the host.
counts = Counter()
_state = threading.local()

_NOT_IN_CUPY_13 = {"astype", "concat", "isdtype", "matrix_transpose", "unstack", "vecdot"}
_METHODS = {"astype", "conj", "copy", "reshape", "squeeze", "sum", "swapaxes", "transpose"}


def _record(name, keywords=()):
    used[name].update(keywords)
    counts[name] += 1


class Device:
    def __init__(self, device=None):
        self.id = getattr(_state, "id", 0) if device is None else int(device)

    def __enter__(self):
        _record("cupy.cuda.Device")
        self._previous, _state.id = Device().id, self.id
        return self

    def __exit__(self, *exception):
        _state.id = self._previous

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __hash__(self):
        return self.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"


def _unwrap(x):
    if isinstance(x, ndarray):
        if x._device != Device():
            raise ValueError(f"The array is on {x._device}, but {Device()} is current")
        return x._data
    if isinstance(x, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    return type(x)(map(_unwrap, x)) if type(x) in (list, tuple) else x


def _wrap(x, device=None):
    if isinstance(x, np.ndarray | np.generic):
        return ndarray(np.asarray(x), device or Device())
    return tuple(_wrap(part, device) for part in x) if isinstance(x, tuple) else x


def _kernel(name, function):
    def run(*args, **keywords):
        if "device" in keywords:
            raise TypeError(f"{name} takes no device")
        defers = isinstance(function, np.ufunc) or "__" in name
        if not defers and any(hasattr(x, "__dask_graph__") for x in args):
            raise TypeError(f"{name} takes a cupy.ndarray, not a Dask array")
        _record(name, keywords)
        if "matmul" in name:
            is_single = np.result_type(*_unwrap(args)).char in "fF"
            counts.update({"products": 1, "float32 products": is_single})
        with np.errstate(all="ignore"):
            keywords = {key: _unwrap(value) for key, value in keywords.items()}
            return _wrap(function(*_unwrap(args), **keywords))

    run.__name__ = name.rpartition(".")[2]
    return run


def _read(name, convert):
    def run(x):
        _record(name)
        counts.update({"sync": 1, "host entries": x.size})
        return convert(x._data)

    return run


class ndarray:
    __array_priority__ = 100
    __hash__ = None
    __module__ = "cupy"

    def __init__(self, data, device):
        self._data, self._device = data, device

    def __getattr__(self, name):
        if name in ("shape", "ndim", "size", "dtype", "itemsize", "nbytes", "T", "device"):
            _record(f"cupy.ndarray.{name}")
            if name == "device":
                return self._device
            return _wrap(getattr(self._data, name), self._device)
        if name in ("real", "imag"):
            return getattr(cupy, name)(self)
        if name in _METHODS:
            kernel = _kernel(f"cupy.ndarray.{name}", getattr(np.ndarray, name))
            return lambda *args, **keywords: kernel(self, *args, **keywords)
        raise AttributeError(name)

    def __getitem__(self, index):
        # The length of what a mask selects has to reach the host.
        counts["sync"] += isinstance(index, ndarray) and index._data.dtype == bool
        return _wrap(self._data[_unwrap(index)], self._device)

    def __setitem__(self, index, value):
        _unwrap(self)[_unwrap(index)] = _unwrap(value)

    def __len__(self):
        return len(self._data)

    def __array__(self, *args, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __array_ufunc__(self, ufunc, method, *args, **keywords):
        return getattr(cupy, ufunc.__name__)(*args, **keywords)

    def __array_function__(self, function, types, args, keywords):
        return getattr(cupy, function.__name__)(*args, **keywords)

    item = _read("cupy.ndarray.item", np.ndarray.item)
    __bool__ = _read("cupy.ndarray.__bool__", bool)
    __int__ = _read("cupy.ndarray.__int__", int)
    __float__ = _read("cupy.ndarray.__float__", float)


def _add_operators():
    reflected = "add sub mul truediv matmul pow and or"
    for name in f"{reflected} lt le gt ge eq ne neg invert abs".split():
        function = getattr(operator, f"__{name}__")
        setattr(ndarray, f"__{name}__", _kernel(f"cupy.ndarray.__{name}__", function))
        if name in reflected.split():
            flipped = _kernel(f"cupy.ndarray.__r{name}__", lambda x, y, f=function: f(y, x))
            setattr(ndarray, f"__r{name}__", flipped)


def _array(obj, dtype=None, copy=True, **keywords):
    _record("cupy.array", ["dtype", "copy", *keywords])
    data = obj._data if isinstance(obj, ndarray) else np.array(obj)
    return _wrap(np.array(data, dtype=dtype, copy=copy or None, **keywords))


def _asarray(obj, dtype=None):
    _record("cupy.asarray", ["dtype"])
    return _array(obj, dtype, copy=False)


def _each(routine, *stacks):
    """Call SciPy on each matrix. NumPy's own linalg would compute float32 in double."""
    batch = stacks[0].shape[:-2]
    results = [routine(*(x[i] for x in stacks)) for i in np.ndindex(batch)]
    return tuple(
        np.reshape(part, batch + part[0].shape) for part in zip(*results, strict=True)
    )


def _qr(a, mode):
    if mode != "raw":
        raise RuntimeError("orgqr is reported to fail on very tall input: do not use it")
    if a.shape[-1] * a.shape[-2] >= 2**31:
        raise RuntimeError("CUSOLVER_STATUS_INVALID_VALUE")
    counts["geqrf"] += int(np.prod(a.shape[:-2]))
    geqrf = scipy.linalg.get_lapack_funcs("geqrf", [a])
    h, tau = _each(lambda x: geqrf(x)[:2], a)
    return h.mT, tau


def _solve(a, b):
    if a.shape[:-1] != b.shape[:-1]:
        raise ValueError("a must have (..., M, M) shape and b must have (..., M, K)")
    getrf, getrs = scipy.linalg.get_lapack_funcs(["getrf", "getrs"], [a, b])
    # Beyond its limit for a batch, CuPy factorises the transpose.
    transposed = a.ndim > 2 and a.shape[-1] > 256

    def solve(a, b):
        lu, pivots, singular = getrf(a.T if transposed else a)
        counts["row exchanges"] += int((pivots != np.arange(len(a))).sum())
        x = getrs(lu, pivots, b, trans=int(transposed))[0]
        return (x * np.nan if singular else x,)

    return _each(solve, a, b)[0]


def _svd(a, full_matrices=True, compute_uv=True):
    found = _each(lambda x: scipy.linalg.svd(x, full_matrices, lapack_driver="gesvd"), a)
    return found if compute_uv else found[1]


def _solve_triangular(a, b, lower=False, check_finite=False):
    if a.ndim != 2 or b.ndim > 2 or len(a) != len(b) or not b.size:
        raise ValueError("expected one square matrix")
    counts["sync"] += bool(check_finite)
    b = (b if a.dtype.kind == "c" else b.real).astype(a.dtype)
    if not a.diagonal().all():
        return np.full_like(b, np.nan)
    return scipy.linalg.solve_triangular(a, b, lower=lower, check_finite=False)


def _module(name, source=None, **members):
    module = types.ModuleType(name)
    for key in set(getattr(source, "__all__", ())) - _NOT_IN_CUPY_13:
        value = getattr(source, key)
        if key in ("finfo", "iinfo", "issubdtype") or isinstance(value, type | float):
            setattr(module, key, value)
        elif callable(value):
            setattr(module, key, _kernel(f"{name}.{key}", value))
    vars(module).update(members)
    module.__path__ = []
    return module


_add_operators()
linalg = _module(
    "cupy.linalg",
    np.linalg,
    qr=_kernel("cupy.linalg.qr", _qr),
    solve=_kernel("cupy.linalg.solve", _solve),
    svd=_kernel("cupy.linalg.svd", _svd),
)
cuda = _module("cupy.cuda", Device=Device)
cupy = _module(
    "cupy",
    np,
    __version__="13.6.0",
    ndarray=ndarray,
    newaxis=None,
    array=_array,
    asarray=_asarray,
    asnumpy=_read("cupy.asnumpy", np.array),
    linalg=linalg,
    cuda=cuda,
    fft=_module("cupy.fft", np.fft),
)


def install():
    """Make ``import cupy`` find the stand-in."""
    name = "cupyx.scipy.linalg"
    solve = _kernel(f"{name}.solve_triangular", _solve_triangular)
    modules = [cupy, linalg, cuda, cupy.fft, _module("cupy.cuda.device", Device=Device)]
    modules += [
        _module("cupyx"),
        _module("cupyx.scipy"),
        _module(name, solve_triangular=solve),
    ]
    sys.modules.update({module.__name__: module for module in modules})
