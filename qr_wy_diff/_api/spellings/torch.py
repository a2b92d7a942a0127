"""The spellings of ``torch.linalg.qr``, ``torch.linalg.lstsq`` and ``torch.geqrf``."""

import math
from collections.abc import Sequence
from typing import Any, NoReturn

import torch

from ..._backends.torch import host, private
from ..._backends.torch.householder import torch_geqrf
from ..._backends.torch.precision import is_autocasting, is_reduced
from ..._core.types import Array, PivotedQR
from .. import reflections
from ..explicit import factorise
from ..factorisation import Options
from ..system import RankRule, System

# Bound now, since a program may put our function in its place.
_torch_qr, _torch_lstsq = torch.linalg.qr, torch.linalg.lstsq
_SINGLE = torch.float32, torch.complex64
_FULL_PRECISION = *_SINGLE, torch.float64, torch.complex128


def _is_ours(a: Any, least_axes: int = 2) -> bool:
    """Return whether to factorise `a`, and not to leave it to PyTorch's own error."""
    if not isinstance(a, torch.Tensor):
        return isinstance(a, torch.fx.Proxy)  # We have the better message for it.
    if a.ndim < least_axes or a.layout != torch.strided or a.is_nested:
        return False
    half = a.dtype in (torch.float16, torch.bfloat16)
    return a.dtype in _FULL_PRECISION or (half and is_autocasting(a.device.type))


def _is_quicker(matrices: int, m: int, n: int) -> bool:
    """Return whether our routes beat PyTorch's QR on the CPU, centred data or not."""
    if n >= 8:
        return m >= 512 * n and matrices * m * n >= 2**21
    return matrices >= 2000 and m <= 8 and n <= 4


def _adds_nothing(a: Any, mode: str) -> bool:
    """Return whether PyTorch's own QR has the same derivatives as ours, and is as quick."""
    if type(a) not in host.ORDINARY or not a.is_cpu or a.ndim < 2 or a.is_nested:
        return False
    # A traced program is not to be bound to one shape. torch.func.linearize traces by a
    # dispatch mode, and gets the second derivative of PyTorch's own QR wrong.
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or private.dispatch_modes():
        return False
    dtype, (*batch, m, n) = a.dtype, a.shape
    if dtype not in _FULL_PRECISION or (mode == "complete" and m > n):
        return False
    # Its backward pass would multiply in the shorter format.
    if dtype in _SINGLE and (is_reduced("cpu") or torch.is_autocast_enabled("cpu")):
        return False
    return not _is_quicker(math.prod(batch), m, n)


def _by_columns(x: Array) -> Array:
    """Return a matrix as PyTorch's LAPACK functions do: in memory that can be resized."""
    if not (private.is_untransformed() and type(x) is torch.Tensor):
        return x.mT.contiguous().mT
    strides = torch.empty(x.mT.shape, device="meta").mT.stride()
    is_view = private.may_be_view(x)
    if x.stride() == strides and not is_view and x.untyped_storage().resizable():
        return x
    return x.new_empty_strided(x.shape, strides).copy_(x)


def _overwritten(results: Any, values: Sequence[Array]) -> Any:
    """Return the `results` that PyTorch has tested and resized, with our `values`."""
    for result, value in zip(results, values, strict=True):
        result.copy_(value)
    return results


def qr(
    A: Array,
    mode: str = "reduced",
    *,
    out: Any = None,
    positive: bool = False,
    pivoting: bool = False,
    allow_singular: bool = False,
    independent: int | None = None,
    rtol: float | None = None,
    check: bool = False,
) -> Any:
    """Compute the QR factorisation as ``torch.linalg.qr`` does, with our derivatives.

    Where PyTorch's own has the same derivatives and is as quick, it does the work.

    Parameters
    ----------
    A : Tensor, shape (..., m, n)
        The matrix.
    mode : {"reduced", "complete", "r"}, optional
        As in PyTorch, so Q is empty in mode "r". All three are differentiable.
    out : tuple of two Tensors, optional
        As in PyTorch, which allows no derivative with it. Its own routine fills them.
    positive, pivoting, allow_singular, independent, rtol
        As in `qr_wy_diff.qr`.
    check : bool, optional
        Have the derivatives test that they exist, as those of `qr_wy_diff.qr` do.

    Returns
    -------
    torch.return_types.linalg_qr
        Q and R. With `pivoting`, a `~qr_wy_diff.PivotedQR`.

    Examples
    --------
    >>> import torch
    >>> from qr_wy_diff.torch import qr
    >>> a = torch.tensor([[3.0, 0.0], [4.0, 0.0]], requires_grad=True)
    >>> _, R = qr(a, mode="r", independent=0)
    >>> (R**2).sum().backward()  # The rank is one, and the gradient is 2a.
    >>> a.grad.round() + 0
    tensor([[6., 0.],
            [8., 0.]])
    """
    has_options = positive or pivoting or allow_singular or independent is not None
    is_default = not has_options and rtol is None
    if is_default and not check and out is None and _adds_nothing(A, mode):
        if mode != "r" or (private.is_untransformed() and not A.requires_grad):
            return _torch_qr(A, mode=mode)
        R = _torch_qr(A).R  # It has no derivative without Q.
        return torch.return_types.linalg_qr((R.new_empty(0), R))
    if not (_is_ours(A) and mode in ("reduced", "complete", "r")):
        return _torch_qr(A, mode=mode, out=out)
    own = positive, pivoting, allow_singular, independent, rtol
    options = Options(mode, *own, lapack_signs=not positive)  # type: ignore[arg-type]
    if out is not None and pivoting:
        raise ValueError(
            "out has no place for the P of pivoting=True. Leave out one of them."
        )
    if out is not None and is_default:
        return _torch_qr(A, mode=mode, out=out)
    found = factorise(A, options, check)
    if mode == "r":
        found = (None, *found) if pivoting else (None, found)
    R = _by_columns(found[1])
    Q = R.new_empty(0) if mode == "r" else _by_columns(found[0])
    if pivoting:
        return PivotedQR(Q, R, found[2])
    if out is not None:
        return _overwritten(_torch_qr(A, mode=mode, out=out), (Q, R))
    return torch.return_types.linalg_qr((Q, R))


def geqrf(input: Array, *, out: Any = None, check: bool = False) -> Any:
    """Compute the reflections as ``torch.geqrf`` does, but with derivatives.

    A column that is already zero below the diagonal has tau = 2 and a negated row of R,
    where PyTorch's tau = 0 has no derivative.

    Parameters
    ----------
    input : Tensor, shape (..., m, n)
        The matrix.
    out : tuple of two Tensors, optional
        As in PyTorch, which allows no derivative with it.
    check : bool, optional
        As in `qr`.

    Returns
    -------
    torch.return_types.geqrf
        R with the Householder vectors below it, and tau.

    Examples
    --------
    >>> import torch
    >>> from qr_wy_diff.torch import geqrf
    >>> a = torch.tensor([[3.0], [4.0]], requires_grad=True)
    >>> geqrf(a).tau.backward()
    >>> a.grad
    tensor([[ 0.1280],
            [-0.0960]])
    """
    if not _is_ours(input):
        return torch_geqrf(input, out=out)
    h, tau = reflections.geqrf(input, check)
    if out is not None:
        return _overwritten(torch_geqrf(input, out=out), (h, tau))
    tau = tau.clone(memory_format=torch.contiguous_format)
    return torch.return_types.geqrf((_by_columns(h), tau))


def _right_hand_sides(a: Array, b: Array) -> Array | None:
    """Return `b` as matrices, by PyTorch's rule, or None to leave the two to PyTorch."""
    types = [x.dtype if x.dtype in _FULL_PRECISION else torch.float32 for x in (a, b)]
    if types[0] != types[1] or a.device != b.device:
        return None
    if b.ndim != a.ndim:
        return b[..., None] if b.shape == a.shape[:-1] else None
    pairs = zip(a.shape[:-2], b.shape[:-2], strict=True)
    fits = a.shape[-2] == b.shape[-2] and all(i == j or i == 1 or j == 1 for i, j in pairs)
    return b if fits else None


def _rank_rule(driver: str, rcond: float | None, eps: float) -> RankRule:
    if driver == "gels":  # It takes the rank to be full, so any rule that finds that does.
        return RankRule()
    if rcond is None:
        return RankRule(None, eps, True)
    if driver == "gelsy":
        return RankRule(None, min(max(rcond, 0.0), 1.0))
    # These drop a singular value at the cut too, and read some cuts as LAPACK's epsilon.
    is_given = 0 < rcond < 1 if driver == "gelsd" else rcond >= 0
    return RankRule(None, rcond * (1 + eps) if is_given else eps / 2)


def lstsq(
    input: Array,
    b: Array,
    rcond: float | None = None,
    *,
    driver: str | None = None,
    out: Any = None,
) -> Any:
    """Solve least squares as ``torch.linalg.lstsq`` does, with our derivatives.

    They form nothing m x m. `qr_wy_diff.lstsq` also has weights and a ridge, and a rank
    that does not depend on the units.

    Parameters
    ----------
    input : Tensor, shape (..., m, n)
        The matrix.
    b : Tensor, shape (..., m, s), or (..., m) with the batch axes of the matrix
        The right-hand sides.
    rcond : float, optional
        As in PyTorch: singular values below `rcond` times the largest are dropped. The
        default is max(m, n) eps.
    driver : {"gelsy", "gelsd", "gelss", "gels"}, optional
        As in PyTorch, it says which fields are empty, and "gels" ignores `rcond`. The
        method is ours for each. Under "gelsd" and "gelss" the residuals are empty at a low
        rank, unless the rank cannot be read.
    out : tuple of four Tensors, optional
        As in PyTorch, which allows no derivative with it. Its own routine fills them.

    Returns
    -------
    torch.return_types.linalg_lstsq
        The solution, the residual sums of squares, the rank and the singular values.

    Examples
    --------
    >>> import torch
    >>> from qr_wy_diff.torch import lstsq
    >>> a = torch.ones(100_000, 1, requires_grad=True)
    >>> lstsq(a, torch.full((100_000,), 2.0)).solution.backward()
    >>> a.grad.sum().round()
    tensor(-2.)
    """
    a, name, B = input, driver, None
    if _is_ours(a) and _is_ours(b, 1) and out is None:
        if isinstance(a, torch.fx.Proxy) or isinstance(b, torch.fx.Proxy):
            System(a, b, RankRule(), False)  # It raises our error.
        drivers = (
            ("gelsy", "gelsd", "gelss", "gels") if a.device.type == "cpu" else ("gels",)
        )
        if driver is None:
            name = drivers[0]
        elif isinstance(driver, str):
            name = driver.lower()
        if name in drivers and (rcond is None or isinstance(rcond, (int, float))):
            B = _right_hand_sides(a, b)
    if B is None or name is None:
        return _torch_lstsq(a, b, rcond, driver=driver, out=out)

    eps = torch.finfo(a.dtype if a.dtype in _FULL_PRECISION else torch.float32).eps
    system = System(a, B, _rank_rule(name, rcond, eps), False)
    with system.library.context():
        x, rss, rank = system.solve(value_only=True)
        (m, n), empty, by_svd = a.shape[-2:], rss.new_empty(0), name in ("gelsd", "gelss")
        is_full = not by_svd or system.library.read((rank == n).all()) != 0
        s = torch.linalg.svdvals(a.detach().to(x.dtype)) if by_svd else empty.detach()
    return torch.return_types.linalg_lstsq(
        (
            x[..., 0] if B.ndim > b.ndim else x,
            rss if name != "gelsy" and m > n and is_full else empty,
            rank.new_empty(0, dtype=torch.int64)
            if name == "gels"
            else rank.clamp(0).long(),
            s,
        )
    )


def _refuse_torchscript() -> NoReturn:
    raise TypeError(
        "torch.jit.script cannot compile the functions of qr_wy_diff. Use torch.compile, "
        "torch.export or torch.jit.trace, or call them from a function that is marked "
        "with torch.jit.ignore."
    )


for _function in qr, geqrf, lstsq:
    private.on_scripting(_function, _refuse_torchscript)
