"""The spelling of ``jax.numpy.linalg.qr``."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from ..._backends.jax.householder import jax_qr
from ..._core.types import Array, PivotedQR
from ..explicit import factorise
from ..factorisation import Options
from ..reflections import geqrf

_MODES: dict[str, Any] = {"complete": "complete", "r": "r"}


def _typed(x: Array, like: Any) -> Array:
    """Return `x`, weakly typed if `like` is. An update keeps the type of its target."""
    zero = x.dtype.type(0).item()
    if like.weak_type and jnp.result_type(zero) == x.dtype:
        return jnp.full(x.shape, zero).at[...].set(x)
    return x


def _qr(a: Any, mode: str, options: Options, check: bool) -> Any:
    like = jax.eval_shape(partial(jax_qr, mode=mode), a)
    types, structure = jax.tree.flatten(like)
    if jnp.finfo(types[0].dtype).bits < 32:
        return jax_qr(a, mode)
    a = jnp.asarray(a, types[0].dtype)
    if mode == "raw":
        h, tau = geqrf(a, check)
        found = [h.mT, tau]
    else:
        found = jax.tree.leaves(factorise(a, options, check))
    factors = [*map(_typed, found, types)]
    if not options.pivoting:
        return structure.unflatten(factors)
    P = found[-1].astype(jnp.int32)
    return (*factors, P) if mode == "r" else PivotedQR(factors[0], factors[1], P)


_compiled = jax.jit(_qr, static_argnums=(1, 2, 3))


def qr(
    a: Array,
    mode: str = "reduced",
    *,
    positive: bool = False,
    pivoting: bool = False,
    allow_singular: bool = False,
    independent: int | None = None,
    rtol: float | None = None,
    check: bool = False,
) -> Any:
    """Compute the QR factorisation as ``jax.numpy.linalg.qr`` does, with our derivatives.

    Parameters
    ----------
    a : JAX or NumPy array, shape (..., m, n)
        The matrix.
    mode : {"reduced", "complete", "r", "raw"}, optional
        As in JAX. All four are differentiable. In mode "raw", a column that is already zero
        below the diagonal has tau = 2 and a negated row of R, where JAX's tau = 0 has no
        derivative.
    positive, pivoting, allow_singular, independent, rtol
        As in `qr_wy_diff.qr`. Mode "raw" takes none of them.
    check : bool, optional
        Have the derivatives test that they exist, as those of `qr_wy_diff.qr` do.

    Returns
    -------
    QRResult or array
        JAX's own pair, or R in mode "r". With `pivoting`, a `~qr_wy_diff.PivotedQR`, or
        (R, P). P is of int32, as in ``jax.scipy.linalg.qr``.

    Examples
    --------
    >>> import jax
    >>> from qr_wy_diff.jax import qr
    >>> normal = lambda a: qr(a, mode="complete").Q[:, 2]
    >>> a, da = np.eye(3, 2), np.eye(3, 2, -2)
    >>> jax.jvp(normal, (a,), (da,))[1].tolist()  # JAX's own QR gives NaN.
    [-1.0, 0.0, 0.0]
    """
    if mode == "economic":
        raise ValueError(
            "Unsupported QR decomposition mode 'economic'. That is the name in "
            "jax.scipy.linalg.qr, and this function follows jax.numpy.linalg.qr. Pass "
            'mode="reduced", its default. The default of the other, "full", is "complete".'
        )
    own = positive, pivoting, allow_singular, independent, rtol
    options = Options(_MODES.get(mode, "reduced"), *own, lapack_signs=not positive)
    options.require_valid()
    if mode == "raw" and options.any_chosen():
        raise ValueError(
            'mode="raw" gives the reflections, which have one choice of signs, no pivots '
            "and no derivative at dependent columns. Leave out positive, pivoting, "
            "allow_singular, independent and rtol, or use another mode."
        )
    # A check has to see the values.
    return (_qr if check else _compiled)(a, mode, options, bool(check))
