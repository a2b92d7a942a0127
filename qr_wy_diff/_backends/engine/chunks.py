"""What a pass over a tall matrix does with one chunk of its rows."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from ..._core.formulas.factors import factorise_thin
from ..._core.protocol.algebra import Algebra
from ..._core.protocol.library import Library
from ..._core.protocol.matrices import Triangular
from ..._core.types import Array


class Chain(NamedTuple):
    """The matrix ``(X @ steps[0]) @ ...``, left undone. A triangular step is solved."""

    X: Array
    steps: tuple[Array | Triangular, ...] = ()


class Basis(NamedTuple):
    """Orthonormal columns ``U @ W``. W is well conditioned, or None for the identity."""

    U: Chain
    W: Array | None


class Sum(NamedTuple):
    """The rows `top`, and below them a sum of products. None is the identity."""

    top: Array
    terms: Sequence[tuple[Chain, Array | None]]


Pairs: TypeAlias = Sequence[tuple[Chain, Chain]]


class Chunks:
    """The kernels for a chunk. Each takes all its work at once, to read the rows once."""

    def __init__(self, library: Library, ops: Algebra | None = None) -> None:
        self.library, self.ops = library, ops or library.ops

    def evaluate(self, chain: Chain) -> Array:
        """Return the matrix that `chain` stands for."""
        ops, X = self.ops, chain.X
        for step in chain.steps:
            if isinstance(step, Triangular):
                X = ops.solve(Triangular(step.matrix.mT, not step.lower), X.mT).mT
            else:
                X = ops.matmul(X, step)
        return X

    def products(self, pairs: Pairs) -> list[Array]:
        """Return the inner product of each pair."""
        return [self.ops.inner_by_blocks(*map(self.evaluate, pair)) for pair in pairs]

    def sums(self, height: int, wanted: Sequence[Sum]) -> list[Array]:
        """Return each sum as a new array, with `height` rows below its top."""
        ops, results = self.ops, []
        for top, terms in wanted:
            out = ops.zeros((*top.shape[:-2], height, top.shape[-1]), top)
            for chain, C in terms:
                X = self.evaluate(chain)
                out = out + X if C is None else ops.add_product(out, X, C, reuse=True)
            results.append(ops.stack_rows(top, out) if top.shape[-2] else out)
        return results

    def thin_qr(self, a: Array) -> tuple[Array, Array]:
        """Return the thin factors, with any signs."""
        return factorise_thin(self.ops, self.library.plan(a).route.householder, a)

    def orthogonalise(
        self, a: Array, others: Sequence[Chain] = (), pairs: Pairs = ()
    ) -> tuple[Basis, Array, list[Array]]:
        """Return a basis and an R, not always triangular, whose product is `a`.

        The list holds the inner products of the basis's U with `others`, then of `pairs`.
        """
        U, R = self.thin_qr(a) if a.shape[-2] else (a[..., :0], a)
        basis = Basis(Chain(U), None)
        return basis, R, self.products([*((basis.U, x) for x in others), *pairs])
