"""`lstsq` on a lazy b, with each block of its columns solved by itself."""

from collections.abc import Callable
from typing import Any

from .._core.types import Array, LeastSquares
from .arguments import check_axes
from .cotangents import name_cotangents
from .operands import Operands
from .stacks import Stack
from .weights import WEIGHTS


class ColumnStack:
    """A `Stack` for `lstsq`, whose last batch axis runs over the columns of a lazy b."""

    def __init__(self, operands: Operands) -> None:
        self._operands, self._xp = operands, operands.library.xp
        self._stack = Stack(Operands(self._columns_as_batch(operands)))

    def _columns_as_batch(self, operands: Operands) -> dict[str, Array]:
        def broadcast(name: str, x: Array) -> Array:
            if name in ("a", "da"):
                return x[..., None, :, :]
            if name in WEIGHTS:
                return x[..., None, :] if x.ndim else x
            return (x if name == "rss_bar" else self._xp.matrix_transpose(x))[..., None]

        return {name: broadcast(name, operands.as_given(name)) for name in operands}

    def _gather(self, x: Array, rss: Array) -> tuple[Array, Array]:
        return self._xp.matrix_transpose(x[..., 0]), rss[..., 0]

    def _solution(self, value: LeastSquares) -> LeastSquares:
        return LeastSquares(*self._gather(value.x, value.rss), value.rank[..., 0])

    def value(self, function: Callable[..., Any], **options: Any) -> LeastSquares:
        """Return the result of `lstsq`."""
        return self._solution(self._stack.value(function, **options))

    def jvp(self, function: Callable[..., Any], **options: Any) -> tuple[Any, Any]:
        """Return a value and its tangent."""
        value, tangent = self._stack.jvp(function, **options)
        return self._solution(value), self._gather(*tangent)

    def vjp(self, function: Callable[..., Any], **options: Any) -> tuple[Any, Any]:
        """Return a value and its pullback."""
        stacked, pull = self._stack.vjp(function, **options)
        value = self._solution(stacked)
        cores = {"x_bar": value.x.shape[-2:], "rss_bar": value.rss.shape[-1:]}

        def pullback(cotangents: Any) -> tuple[Array, Array]:
            given = self._operands.later(name_cotangents(cotangents, cores))
            for name in given:
                check_axes(name, given[name], cores[name], name[:-4])
            a_bar, b_bar = pull(tuple(map(self._columns_as_batch(given).get, cores)))
            return a_bar[..., 0, :, :], self._xp.matrix_transpose(b_bar[..., 0])

        return value, pullback
