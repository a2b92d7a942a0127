"""What the solver may do with its numbers.

It is written as if for one fit, with numbers, vectors and matrices. In lockstep each has
one more axis, the last, which runs over the fits. So a number broadcasts against a vector
in the same way in both cases, and `Ops` supplies only the products and the control flow.

A *state* is such an array, or a tuple of states. Anything else in it belongs to all fits.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias, TypeVar

from ..._types import Array

#: One number, and one truth value, for each fit.
Number: TypeAlias = Any
Flag: TypeAlias = Any
State = TypeVar("State")

#: Effects smaller than this count as none, so that their reciprocals stay in range.
TINY = 1e-290


class Ops(Protocol):
    """The operations that differ between one fit and many."""

    #: The Array API namespace, for all that works entry by entry.
    xp: Any

    # Control flow

    def some(self, flag: Flag) -> bool:
        """Return whether the flag is set for any fit."""

    def no(self, flag: Flag) -> Flag:
        """Return the opposite of a flag."""

    def select(self, flag: Flag, a: Any, b: Any) -> Any:
        """Return the state `a` where the flag is set, and else `b`."""

    def branch(
        self, flag: Flag, function: Callable[..., State], state: State, *others: Any
    ) -> State:
        """Return ``function(state, *others)`` where the flag is set, and else `state`.

        The function sees only those fits.
        """

    def iterate(
        self, goes_on: Callable[[State], Flag], step: Callable[[State], State], state: State
    ) -> State:
        """Apply `step` to each fit while it `goes_on`. Finished fits drop out."""

    # Numbers

    def full(self, like: Number, value: Any) -> Number:
        """Return the same Python number or truth value for each fit."""

    def factor(self, a: Number) -> Any:
        """Return a number that can scale a matrix of the caller's library, in its type."""

    def maximum(self, a: Number, b: Number) -> Number:
        """Return the larger number."""

    def minimum(self, a: Number, b: Number) -> Number:
        """Return the smaller number."""

    # Vectors and matrices, which are real unless it says otherwise

    def constant(self, x: Array) -> Array:
        """Return a NumPy array as one that all fits share. It may not go in a state."""

    def keep(self, which: Array, x: Array) -> Array:
        """Return `x` with zeros where `which` is false, whatever it holds there."""

    def entry(self, v: Array, i: int) -> Number:
        """Return entry i of a vector."""

    def any(self, x: Array) -> Flag:
        """Return whether any entry of a vector is true, or of each column of a matrix."""

    def sum(self, M: Array) -> Array:
        """Return the sum of the rows of a matrix."""

    def largest(self, x: Array) -> Number:
        """Return the largest entry of a vector that has no negative one, or else zero."""

    def norm(self, x: Array) -> Number:
        """Return the norm of a vector."""

    def norms(self, M: Array) -> Array:
        """Return the norms of the columns of a matrix, which may be complex."""

    def dot(self, u: Array, v: Array) -> Number:
        """Return u^T v."""

    def matvec(self, M: Array, v: Array) -> Array:
        """Return M v."""

    def vecmat(self, v: Array, M: Array) -> Array:
        """Return v^T M."""

    def matmul(self, A: Array, B: Array) -> Array:
        """Return A B."""

    def transpose(self, M: Array) -> Array:
        """Return M^T."""

    def diagonal_matrix(self, v: Array) -> Array:
        """Return the square matrix with the diagonal `v`."""

    def svd(self, M: Array) -> tuple[Array, Array, Array]:
        """Return U, the singular values in any order, and V^T."""

    def r_factor(self, M: Array) -> Array:
        """Return R of a QR factorisation. A row of zeros in M gives none of its own."""

    def bounded_least_squares(self, A: Array, b: Array, low: Array, high: Array) -> Array:
        """Return a minimum of ||A x - b|| within bounds, for an A of any rank.

        An entry that is on a bound equals it exactly.
        """
