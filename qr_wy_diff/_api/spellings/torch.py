"""The spellings of ``torch.linalg.qr`` and ``torch.geqrf``."""

from collections.abc import Sequence
from typing import Any, NoReturn

import torch

from ..._backends.torch import private
from ..._backends.torch.householder import torch_geqrf
from ..._backends.torch.precision import is_autocasting
from ..._core.types import Array, PivotedQR
from .. import reflections
from ..explicit import factorise
from ..factorisation import Options

# Bound now, since a program may put our function in its place.
_torch_qr = torch.linalg.qr
_FULL_PRECISION = torch.float32, torch.float64, torch.complex64, torch.complex128


def _is_ours(a: Any) -> bool:
    """Return whether to factorise `a`, and not to leave it to PyTorch's own error."""
    if not isinstance(a, torch.Tensor):
        return isinstance(a, torch.fx.Proxy)  # We have the better message for it.
    if a.ndim < 2 or a.layout != torch.strided or a.is_nested:
        return False
    half = a.dtype in (torch.float16, torch.bfloat16)
    return a.dtype in _FULL_PRECISION or (half and is_autocasting(a.device.type))


def _by_columns(x: Array) -> Array:
    """Return a matrix as PyTorch's LAPACK functions do: in memory that can be resized."""
    if not (private.is_untransformed() and type(x) is torch.Tensor):
        return x.mT.contiguous().mT
    strides = torch.empty(x.mT.shape, device="meta").mT.stride()
    is_view = getattr(x, "_base", x) is not None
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
    if not (_is_ours(A) and mode in ("reduced", "complete", "r")):
        return _torch_qr(A, mode=mode, out=out)
    own = positive, pivoting, allow_singular, independent, rtol
    options = Options(mode, *own, lapack_signs=not positive)  # type: ignore[arg-type]
    if out is not None and pivoting:
        raise ValueError(
            "out has no place for the P of pivoting=True. Leave out one of them."
        )
    if out is not None and rtol is None and not options.any_chosen():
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


def _refuse_torchscript() -> NoReturn:
    raise TypeError(
        "torch.jit.script cannot compile the functions of qr_wy_diff. Use torch.compile, "
        "torch.export or torch.jit.trace, or call them from a function that is marked "
        "with torch.jit.ignore."
    )


for _function in qr, geqrf:
    _function.__prepare_scriptable__ = _refuse_torchscript  # type: ignore[union-attr]
