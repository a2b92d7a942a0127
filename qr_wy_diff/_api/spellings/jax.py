"""The spellings of ``qr`` and ``lstsq`` in ``jax.numpy.linalg``."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._backends.jax.householder import jax_qr
from ..._core.types import Array, PivotedQR
from ..explicit import factorise
from ..factorisation import Options
from ..reflections import geqrf
from ..system import RankRule, System

# Bound now, since a program may put our function in its place.
_jax_lstsq = jnp.linalg.lstsq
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


def _svdvals(a: Array) -> Array:
    return jnp.linalg.svd(a, full_matrices=False, compute_uv=False)  # Else it takes m x m.


#: Those of a, found from its coordinates in a basis of its range, which are fewer.
_singular_values = jax.custom_jvp(lambda a, coordinates: _svdvals(coordinates))
_singular_values.defjvp(lambda args, tangents: jax.jvp(_svdvals, args[:1], tangents[:1]))


def _lstsq(a: Any, b: Any, rcond: float | None) -> tuple[Array, ...]:
    types = jax.eval_shape(_jax_lstsq, a, b)
    a, b = jnp.asarray(a, types[0].dtype), jnp.asarray(b, types[0].dtype)
    if 0 in a.shape or jnp.finfo(a.dtype).bits < 32:
        return tuple(_jax_lstsq(a, b, rcond))
    is_given = rcond is not None and rcond >= 0
    cut = rcond if is_given else float(jnp.finfo(a.dtype).eps)
    system = System(a, b, RankRule(None, cut, by_size=rcond is None), check=False)
    with system.library.context():
        x, rss, rank = system.solve(value_only=True)
        # Under jit these cost nothing unless they are used.
        Q = jax.lax.stop_gradient(system.orthonormal_factor())
        s = _singular_values(
            a, system.library.ops.inner_by_blocks(Q, jax.lax.stop_gradient(a))
        )
    found = x, rss.reshape(-1), jnp.maximum(rank, 0).astype(types[2].dtype), s
    return tuple(map(_typed, found, types))


_compiled_lstsq = jax.jit(_lstsq, static_argnums=2)


def lstsq(
    a: Array, b: Array, rcond: Any = None, *, numpy_resid: bool = False
) -> tuple[Array, Array, Array, Array]:
    """Solve least squares as ``jax.numpy.linalg.lstsq`` does, with our derivatives.

    They exist at equal singular values and at a low rank. `qr_wy_diff.lstsq` also has
    batches, weights and a ridge, and a rank that does not depend on the units.

    Parameters
    ----------
    a : JAX or NumPy array, shape (m, n)
        The matrix.
    b : JAX or NumPy array, shape (m,) or (m, s)
        The right-hand sides.
    rcond : float, optional
        As in JAX: singular values below `rcond` times the largest are dropped. The default
        is max(m, n) eps, and a negative one is eps. One that is traced leaves the whole
        call to JAX's own function.
    numpy_resid : bool, optional
        As in JAX: leave the sums of squares empty unless `a` is tall and of full rank. That
        reads the rank, so it does not work under ``jit``.

    Returns
    -------
    tuple
        x, the residual sums of squares, the rank, and the singular values.

    Examples
    --------
    >>> import jax
    >>> from qr_wy_diff.jax import lstsq
    >>> total = lambda a: lstsq(a, np.array([1.0, 2, 3]))[0].sum()
    >>> jax.grad(total)(np.eye(3, 2)).tolist()  # JAX's own gives NaN.
    [[-1.0, -2.0], [-1.0, -2.0], [3.0, 3.0]]
    """
    is_number = isinstance(rcond, int | float | np.generic | np.ndarray | jax.Array)
    is_known = is_number and not isinstance(rcond, jax.core.Tracer) and not np.ndim(rcond)
    is_array = [isinstance(x, np.ndarray | jax.Array) and x.ndim for x in (a, b)]
    if not (all(is_array) and (is_known or rcond is None)):
        return _jax_lstsq(a, b, rcond, numpy_resid=numpy_resid)  # type: ignore[no-any-return]
    x, rss, rank, s = _compiled_lstsq(a, b, None if rcond is None else float(rcond))
    if numpy_resid and (rank < a.shape[1] or a.shape[0] <= a.shape[1]):
        rss = jnp.asarray([])
    return x, rss, rank, s
