"""Products with Q that never form it: `apply_q`, `apply_q_jvp` and `apply_q_vjp`."""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

from .._core.formulas.apply import apply, apply_jvp, apply_vjp
from .._core.protocol.matrices import Tall
from .._core.types import Array
from .arguments import broadcast_batches, check_axes, check_choice
from .cotangents import unbroadcast
from .operands import Operands
from .problem import Problem
from .right_hand_sides import RightHandSides

Side: TypeAlias = Literal["left", "right"]


class _ProductWithQ:
    """Brings every case to Q C or Q^H C, with C a matrix of the type of Q.

    A vector becomes a column, and ``c Q`` is ``(Q^H c^H)^H``. With a real Q, a complex
    operand becomes its real and imaginary parts side by side. So do the matrices along a
    batch axis that Q lacks, unless they are lazy and that would merge their chunks.
    """

    def __init__(self, problem: Problem, adjoint: bool, side: Side) -> None:
        check_choice("side", side, ("left", "right"))
        self.problem, self.right = problem, side == "right"
        self.adjoint = bool(adjoint) != self.right
        self.is_complex = problem.is_complex or problem.operands.is_complex("c", "dc")
        self.split = self.is_complex and not problem.is_complex

        shape = tuple(problem.operands["c"].shape)
        self.vector = len(shape) == 1
        self.axes, self.c_batch = shape[-2:], shape[:-2]
        if not shape or self.axes[-1 if self.right else 0] != problem.m:
            what = "columns" if self.right else "rows"
            raise ValueError(
                f"c has shape {shape}, but Q is {problem.m} x {problem.m}. With "
                f"side={side!r}, pass a vector of {problem.m} entries or a matrix of "
                f"{problem.m} {what}."
            )
        self._batches = {"a": problem.batch, "c": self.c_batch}
        self.batch = broadcast_batches(self._batches)
        library, operands = problem.library, problem.operands
        a_batch = problem.batch if library.local is library else self.batch
        da_batch = tuple(operands["da"].shape[:-2]) if "da" in operands else ()
        columns = 1 if self.vector else self.axes[0 if self.right else 1]
        self._rhs = RightHandSides((*self.c_batch, problem.m, columns), a_batch, da_batch)

    def load(self, operands: Operands, name: str, **batches: tuple[int, ...]) -> Tall:
        """Return c, or an argument shaped like it, as a tall matrix."""
        batch = check_axes(name, operands[name], self.axes, "c")
        broadcast_batches(self._batches | batches | {name: batch})
        library, x = self.problem.library, operands.get(name, self.is_complex)
        if self.vector:
            x = x[..., None, :] if self.right else x[..., None]
        if self.right:
            x = library.ops.adjoint(x)
        if self._rhs.folds:
            x = self._rhs.fold(library.xp, x)
        if self.split:
            x = library.xp.concat([library.xp.real(x), library.xp.imag(x)], axis=-1)
        return self.problem.plan.load(x)

    def finish(self, result: Tall) -> Array:
        """Undo `load`."""
        library, (x,) = self.problem.library, self.problem.plan.finish(result)
        if self.split:
            x = library.cast(x, self.problem.operands.dtype(True))
            half = x.shape[-1] // 2
            x = x[..., :half] + 1j * x[..., half:]
        if self._rhs.folds:
            x = self._rhs.unfold(library.xp, x)
        if self.right:
            x = library.finish(library.ops.adjoint(x))
        if self.vector:
            x = x[..., 0, :] if self.right else x[..., 0]
        return x

    def sum_for_a(self, a_bar: Array, axes: int) -> Array:
        """Return the cotangent of the matrix, for a product with so many batch axes."""
        return self._rhs.sum_for_a(self.problem.library.xp, a_bar, self.problem.batch, axes)


def apply_q(
    a: Any, c: Any, *, adjoint: bool = False, side: Side = "left", check: bool = True
) -> Array:
    """Multiply by the complete m x m factor Q, without forming it.

    Parameters
    ----------
    a : array_like, shape (..., m, n), Factored or CompactWY
        The matrix, or its factors, which are not computed again.
    c : array_like, shape (m,), (..., m, s) on the left or (..., s, m) on the right
        The other operand. Its batch axes broadcast with those of `a`.
    adjoint : bool, optional
        Use the conjugate transpose of Q.
    side : {"left", "right"}, optional
        Where Q stands: "left" gives Q c or Q^H c, and "right" gives c Q or c Q^H.
    check : bool, optional
        As in `qr`.

    Returns
    -------
    array
        The product, shaped like `c` with the broadcast batch axes.

    Examples
    --------
    The last m - n entries of Q^H y hold the residual of a least-squares fit.

    >>> z = qd.apply_q([[3.0], [4.0]], [1.0, 0.0], adjoint=True)
    >>> z[1:]
    array([-0.8])
    """
    problem = Problem(a, check, value_only=True, c=c)
    product = _ProductWithQ(problem, adjoint, side)
    if problem.stack:
        return problem.stack.value(apply_q, adjoint=adjoint, side=side, check=check)
    with problem.library.context():
        C = product.load(problem.operands, "c")
        return product.finish(apply(problem.ops, problem.wy(), C, product.adjoint))


def apply_q_jvp(
    a: Any,
    c: Any,
    da: Any,
    dc: Any = None,
    *,
    adjoint: bool = False,
    side: Side = "left",
    check: bool = True,
) -> tuple[Array, Array]:
    """Multiply by Q, and compute the derivative in the direction (`da`, `dc`).

    Memory is O(mn) besides the operand and the results.

    Parameters
    ----------
    a, c
        As in `apply_q`.
    da : array_like, shape (..., m, n)
        The tangent of `a`.
    dc : array_like, optional
        The tangent of `c`, zero by default. It may have batch axes of its own, also
        when `c` is a vector.
    adjoint, side
        As in `apply_q`.
    check : bool, optional
        As in `qr_jvp`.

    Returns
    -------
    value : array
        The result of `apply_q`.
    tangent : array
        Its derivative, with the batch axes of all four arguments broadcast.

    Raises
    ------
    RankDeficientError, ValueError
        As in `qr_jvp`.

    Examples
    --------
    >>> a, da = [[3.0], [4.0]], [[1.0], [0.0]]
    >>> qd.apply_q_jvp(a, [1.0, 0.0], da, adjoint=True)
    (array([-0.6, -0.8]), array([-0.128,  0.096]))
    """
    problem = Problem(a, check, c=c, da=da, **({} if dc is None else {"dc": dc}))
    ops, operands = problem.ops, problem.operands
    product = _ProductWithQ(problem, adjoint, side)
    if problem.stack:
        return problem.stack.jvp(apply_q_jvp, adjoint=adjoint, side=side, check=check)
    with problem.library.context():
        dA, batch = problem.tangent(), tuple(operands["da"].shape[:-2])
        C = product.load(operands, "c", da=batch)
        dC = None if dc is None else product.load(operands, "dc", da=batch)
        ops.expect_inner(dA, C)
        factors = problem.checked(problem.wy())
        value, tangent = ops.evaluate(apply_jvp(ops, factors, C, dA, dC, product.adjoint))
        return product.finish(value), product.finish(tangent)


def apply_q_vjp(
    a: Any, c: Any, *, adjoint: bool = False, side: Side = "left", check: bool = True
) -> tuple[Array, Callable[[Any], tuple[Array, Array]]]:
    """Multiply by Q, and return the pullback of the product.

    Parameters
    ----------
    a, c, adjoint, side
        As in `apply_q`.
    check : bool, optional
        As in `qr_jvp`.

    Returns
    -------
    value : array
        The result of `apply_q`.
    pullback : callable
        ``pullback(out_bar)`` returns ``(a_bar, c_bar)``, shaped like the matrix and like
        `c`. Each is real if its argument is real.

    Raises
    ------
    RankDeficientError, ValueError
        As in `qr_jvp`.

    Examples
    --------
    >>> _, pullback = qd.apply_q_vjp([[3.0], [4.0]], [1.0, 0.0], adjoint=True)
    >>> a_bar, c_bar = pullback([0.0, 1.0])
    >>> a_bar[:, 0], c_bar
    (array([ 0.096, -0.072]), array([-0.8,  0.6]))
    """
    problem = Problem(a, check, c=c)
    library, ops, operands = problem.library, problem.ops, problem.operands
    product = _ProductWithQ(problem, adjoint, side)
    if problem.stack:
        return problem.stack.vjp(apply_q_vjp, adjoint=adjoint, side=side, check=check)
    with problem.library.context():
        C = ops.copy(product.load(operands, "c"))
        kept = problem.kept(problem.wy())
        value = product.finish(apply(ops, kept, C, product.adjoint))

    def pullback(out_bar: Any) -> tuple[Array, Array]:
        with problem.library.context():
            if out_bar is None:
                G = ops.embed(ops.zeros((problem.k, C.shape[-1]), C), problem.m)
            else:
                G = product.load(operands.later({"out_bar": out_bar}), "out_bar")
            A_bar, C_bar = apply_vjp(ops, kept, C, G, product.adjoint)
            a_bar, c_bar = ops.evaluate([A_bar, C_bar])
            a_bar, c_bar = library.finish(a_bar), product.finish(c_bar)
            if product.is_complex and not operands.is_complex("c"):
                c_bar = library.xp.real(c_bar)
            # Unlike a_bar, c_bar does not yet have the batch axes of c.
            own = c_bar.shape[: -len(product.axes)]
            lead = broadcast_batches({"a": a_bar.shape[:-2], "c": own})
            if own != lead:
                whole = library.xp.broadcast_to(c_bar, (*lead, *product.axes))
                c_bar = library.ops.copy(whole)
            return (
                product.sum_for_a(a_bar, len(lead)),
                unbroadcast(
                    library.xp, c_bar, product.c_batch, product.batch, len(product.axes)
                ),
            )

    return value, pullback
