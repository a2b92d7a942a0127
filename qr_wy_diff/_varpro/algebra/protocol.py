"""What the fitter may do with its numbers.

It is written as if for one fit, with numbers, vectors and matrices. In lockstep each has
one more axis, the last, which runs over the fits. So a number broadcasts against a vector
in the same way in both cases, and `Ops` supplies only the products and the control flow.

A *state* is such an array, or a tuple of states. Anything else in it belongs to all fits.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

from ..._core.protocol.library import Library
from ..._core.types import Array

#: One number, and one truth value, for each fit.
Number: TypeAlias = Any
Flag: TypeAlias = Any
State = TypeVar("State")

#: `Ops.tiny`, by the bits of the type.
TINY = {32: 1e-30, 64: 1e-290}
#: A column with a smaller norm has *vanished*. It is left out, since its coefficient and
#: its differences would be out of range.
VANISHED = {32: 1e-25, 64: 1e-280}


class Ops(Protocol):
    """The operations that differ between one fit and many."""

    #: The Array API namespace, for all that works entry by entry.
    xp: Any
    library: Library
    #: The real type of the fitter's own numbers, its bits and its precision.
    real: Any
    bits: int
    eps: float
    #: Effects smaller than this count as none, so that their reciprocals stay in range.
    tiny: float
    #: Whether no value can be read, so that all work that may be needed is compiled.
    is_traced: bool

    # Control flow

    def some(self, flag: Flag) -> bool:
        """Return whether the flag may be set for any fit."""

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

    def fold(self, function: Callable[..., State], state: State, *stacks: Array) -> State:
        """Apply ``function(state, *entries)`` along the first axis of `stacks`."""

    def in_slices(self, size: int, function: Callable[..., State], *others: Any) -> State:
        """Return ``function(*others)``, calling it for at most `size` fits at a time."""

    # Numbers

    def full(self, like: Number, value: Any) -> Number:
        """Return the same Python number or truth value for each fit."""

    def factor(self, a: Number) -> Any:
        """Return a number that can scale a matrix of the caller's library, in its type."""

    def maximum(self, a: Number, b: Number) -> Number:
        """Return the larger number."""

    def minimum(self, a: Number, b: Number) -> Number:
        """Return the smaller number."""

    # Vectors and matrices. Only `svd` and the comparisons need real ones.

    def constant(self, x: Array) -> Array:
        """Return a NumPy array as one that all fits share. It may not go in a state."""

    def repeat(self, x: Array, like: Number) -> Array:
        """Return a NumPy array as one that each fit has, so that it may."""

    def of_fits(self, x: Any, fits: Array | None) -> Any:
        """Return the part of a state for the fits with these places in their block."""

    def batch_first(self, M: Array) -> Array:
        """Return a matrix with the fits first, as a `Plan` takes a batch."""

    def batch_last(self, M: Array) -> Array:
        """Undo `batch_first`."""

    def zeros(self, shape: tuple[int, ...], like: Array) -> Array:
        """Return zeros for the fits, and of the type, of `like`."""

    def stack(self, numbers: Sequence[Number], like: Number) -> Array:
        """Return the vector of some numbers, of which there may be none."""

    def keep(self, which: Array, x: Array) -> Array:
        """Return `x` with zeros where `which` is false, whatever it holds there."""

    def entry(self, v: Array, i: Number) -> Number:
        """Return entry i of a vector. Each fit may have an i of its own."""

    def rows(self, M: Array, places: Array) -> Array:
        """Return the rows, or the entries of a vector, that a NumPy array lists."""

    def any(self, x: Array) -> Flag:
        """Return whether any entry of a vector is true, or of each column of a matrix."""

    def sum(self, M: Array) -> Array:
        """Return the sum of the rows of a matrix."""

    def largest(self, x: Array) -> Number:
        """Return the largest entry of a vector that has no negative one, or else zero."""

    def smallest(self, x: Array, most: float) -> Number:
        """Return the smallest entry of a vector, or `most` if that is smaller."""

    def norm(self, x: Array) -> Number:
        """Return the norm of all entries, whose squares must be within range."""

    def norms(self, M: Array) -> Array:
        """Return the norms of the columns, without overflow or underflow."""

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

    def adjoint(self, M: Array) -> Array:
        """Return M^H."""

    def is_complex(self, x: Array) -> bool:
        """Return whether the type is complex."""

    def diagonal(self, M: Array) -> Array:
        """Return the diagonal of a matrix that is not wide."""

    def diagonal_matrix(self, v: Array) -> Array:
        """Return the square matrix with the diagonal `v`."""

    def svd(self, M: Array) -> tuple[Array, Array, Array]:
        """Return U, the singular values in any order, and V^T."""

    def r_factor(self, M: Array) -> Array:
        """Return R of a QR factorisation. Rows of zeros may follow it."""

    def echelon_form(self, M: Array, n: int) -> Array:
        """Return the first n rows of an R in which a dependent column has a zero row."""

    def solve(self, R: Array, B: Array) -> Array:
        """Return R^-1 B for an upper triangular R."""
