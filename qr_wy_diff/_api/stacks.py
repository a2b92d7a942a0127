"""Any public function on a lazy stack of matrices, as that function on each block.

Nothing is computed during the call. A call on an empty stack tests the options, and shows
the types and shapes of the results.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

from .._core.checks import BLOCK_ORIGINS
from .._core.types import Array, CompactWY, Factored, LeastSquares
from .arguments import broadcast_batches, check_axes, padded
from .cotangents import name_cotangents, require_r_bar_alone, unbroadcast
from .operands import Operands
from .right_hand_sides import Batch
from .weights import WEIGHTS

_Result = TypeVar("_Result")
#: The argument that each tangent belongs to.
_PRIMALS = {"da": "a", "db": "b", "dc": "c"}


def leaves(result: Any) -> list[Array]:
    """Return the arrays in a result, or in nested tuples of them."""
    if isinstance(result, tuple):
        return [x for part in result for x in leaves(part)]
    return [result]


def _rebuild(like: Any, found: Iterator[Array]) -> Any:
    if not isinstance(like, tuple):
        return next(found)
    return getattr(like, "_make", tuple)(_rebuild(part, found) for part in like)


class _Call(NamedTuple):
    """A public function with its options, and the names of the arrays that it gets."""

    function: Callable[..., Any]
    options: dict[str, Any]
    batches: dict[str, Batch]
    #: If its pullback is wanted, the names of all the cotangents.
    bars: Sequence[str] = ()

    def run(self, arrays: Sequence[Array]) -> Any:
        named = dict(zip(self.batches, arrays, strict=True))
        bars = tuple(named.pop(name, None) for name in self.bars)
        if factors := [named.pop(name) for name in self.batches if name.startswith("a.")]:
            named["a"] = (Factored if "a.tau" in self.batches else CompactWY)(*factors)
        result = self.function(**self.options | named)
        return result[1](bars if len(bars) > 1 else bars[0]) if bars else result

    def on_block(self, origin: Batch, *blocks: Array) -> list[Array]:
        def own(batch: Batch) -> Batch:
            pairs = zip(origin[len(origin) - len(batch) :], batch, strict=True)
            return tuple(start if length != 1 else 0 for start, length in pairs)

        batches = {name.partition(".")[0]: batch for name, batch in self.batches.items()}
        primal = {
            name: x for name, x in batches.items() if name in ("a", "b", "h", *WEIGHTS)
        }
        batches[""] = broadcast_batches(primal)
        origins = {name: own(batch) for name, batch in batches.items()}
        # This may be a block of a block.
        for name, outer in BLOCK_ORIGINS.get({}).items():
            origins[name] = tuple(map(operator.add, origins[name], outer))
        token = BLOCK_ORIGINS.set(origins)
        try:
            return leaves(self.run(blocks))
        finally:
            BLOCK_ORIGINS.reset(token)


def _value_of(vjp: Callable[..., Any], **arguments: Any) -> Any:
    return vjp(**arguments)[0]


class Stack:
    """The arguments of one call. Each method takes the function, and its options."""

    def __init__(self, operands: Operands) -> None:
        self._operands, self._library = operands, operands.library
        self._arrays = arrays = {name: operands.as_given(name) for name in operands}
        #: The axes of each argument that come after its batch axes.
        self._cores = cores = {
            name: tuple(x.shape[-1 if name.endswith(("tau", *WEIGHTS)) else -2 :])
            for name, x in arrays.items()
        }
        first = next(iter(cores.values()))
        self._matrix = first[:1] + cores.get("a.R", first)[1:]
        for name in _PRIMALS.keys() & cores:
            cores[name] = self._matrix if name == "da" else cores[_PRIMALS[name]]
        self._batches = {
            name: check_axes(name, x, cores[name], _PRIMALS.get(name, name))
            for name, x in arrays.items()
        }
        self._all = broadcast_batches(self._batches)
        self._primal = broadcast_batches(
            {name: x for name, x in self._batches.items() if name not in _PRIMALS}
        )

    def _probe(self, call: _Call, arrays: dict[str, Array], rank: int) -> Any:
        """Return the results for an empty stack with this many batch axes."""

        def empty(name: str, x: Array) -> Array:
            is_vector = (name in ("b", "c") and x.ndim == 1) or not x.ndim
            batch = () if is_vector else (0,) * rank
            return self._library.local.ops.zeros(
                batch + x.shape[len(call.batches[name]) :], x
            )

        with self._library.context():
            return call.run([empty(name, x) for name, x in arrays.items()])

    def _map(
        self, call: _Call, arrays: dict[str, Array], like: Any, batches: Sequence[Batch]
    ) -> list[Array]:
        """Return the results. Along an axis that one lacks, each block gives an entry."""
        batch = broadcast_batches(call.batches)
        arguments = [(x, x.ndim - len(call.batches[name])) for name, x in arrays.items()]
        results = [
            (tuple(length != 1 for length in padded(own, len(batch))), x)
            for own, x in zip(batches, leaves(like), strict=True)
        ]
        library: Any = self._library
        return [*library.map_stack(call.on_block, batch, arguments, results)]

    def _value_batches(self, value: Any) -> list[Batch]:
        if isinstance(value, LeastSquares):
            matrix = {k: x for k, x in self._batches.items() if k in ("a", *WEIGHTS)}
            return [self._primal, self._primal, broadcast_batches(matrix)]
        return [self._primal] * len(leaves(value))

    def _forward(self, call: _Call, batches_of: Callable[[Any], list[Batch]]) -> Any:
        rank = len(self._all)
        like = self._probe(call, self._arrays, rank)
        batches = batches_of(like)

        def first(x: Array, own: Batch) -> Array:
            """Drop the copies that the blocks of another argument gave."""
            return x[(0,) * (rank - len(own)) + tuple(map(slice, own))]

        found = self._map(call, self._arrays, like, batches)
        return _rebuild(like, map(first, found, batches))

    def value(self, function: Callable[..., _Result], **options: Any) -> _Result:
        """Return the result of a function that returns no derivative."""
        call = _Call(function, options, self._batches)
        return cast(_Result, self._forward(call, self._value_batches))

    def tangent(self, function: Callable[..., Any], **options: Any) -> Array:
        """Return the result of a function that gives a tangent alone."""
        return self._forward(_Call(function, options, self._batches), lambda _: [self._all])

    def jvp(self, function: Callable[..., Any], **options: Any) -> tuple[Any, Any]:
        """Return a value and its tangent."""

        def batches_of(like: Any) -> list[Batch]:
            return self._value_batches(like[0]) + [self._all] * len(leaves(like[1]))

        value, tangent = self._forward(_Call(function, options, self._batches), batches_of)
        return value, tangent

    def vjp(self, function: Callable[..., Any], **options: Any) -> tuple[Any, Any]:
        """Return a value and its pullback, whose tasks factorise their blocks again."""
        value = self.value(partial(_value_of, function), **options)
        fields = getattr(value, "_fields", ["out" if "c" in self._arrays else "R"])
        cores = {
            f"{field}_bar": x.shape[len(self._primal) :]
            for field, x in zip(fields, leaves(value), strict=False)
            if x.dtype.kind != "i"
        }

        def pullback(cotangents: Any) -> Any:
            if [*cores] == ["R_bar"]:
                require_r_bar_alone(cotangents)
            named = name_cotangents(cotangents if len(cores) > 1 else [cotangents], cores)
            given = self._operands.later(named)
            of = {name: "c" if name == "out_bar" else name[:-4] for name in named}
            batches = {k: check_axes(k, given[k], cores[k], of[k]) for k in named}
            call = _Call(function, options, self._batches | batches, [*cores])
            return self._pull(call, self._arrays | {k: given.as_given(k) for k in named})

        return value, pullback

    def _pull(self, call: _Call, arrays: dict[str, Array]) -> Any:
        batch = broadcast_batches(call.batches)
        rank, like = len(batch), self._probe(call, arrays, len(batch))
        common = padded(self._primal, rank)
        # The cotangent of the matrix comes first, and that of the other operand last.
        names = [next(iter(self._batches)), [*self._batches][-1]][: len(leaves(like))]
        owns = [self._batches[name] for name in names]
        # Each keeps the axes that the caller's cotangents alone have.
        kept = [
            tuple(i if j == 1 else k for i, j, k in zip(batch, common, own, strict=True))
            for own in (padded(x, rank) for x in owns)
        ]

        def summed(x: Array, own: Batch) -> Array:
            return unbroadcast(self._library.xp, x, own, self._primal, x.ndim - rank)

        # The cotangent of a vector has lost the empty axes, in its sum over them.
        cores = (self._matrix, self._cores[names[-1]])
        with self._library.context():
            empty = tuple(
                self._library.local.ops.zeros((0,) * rank + core, x)
                for core, x in zip(cores, leaves(like), strict=False)
            )
        return _rebuild(like, map(summed, self._map(call, arrays, empty, kept), owns))
