"""The data of one fit, of any size and library, with its weights and its gaps."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.linalg

from ..._api.operands import Operands
from ..._backends import NUMPY
from ..._core.types import Array
from ..algebra import ONE_FIT, Number
from ..inputs.intake import data_shape
from . import reduction
from .base import ReducedRows, Reweighting, SystemPerCurve, Systems
from .curves import largest_entries, squared_norm


class Observations:
    """The s curves of m points, and the map that makes their errors independent and equal.

    A dropped point keeps its row, with the weight zero. Whatever y or the model holds
    there is ignored, be it NaN. A curve with fewer than `fewest` points is *empty*: all
    its points are dropped, unless that would leave no curve. `is_each_apart` says that each
    curve needs a system of its own. For counts, the weights are only a mask.

    See `Data` for the rest.
    """

    def __init__(
        self,
        operands: Operands,
        is_complex: bool,
        omit: bool,
        masks: Mapping[str, Array],
        fewest: int,
        is_each_apart: bool,
        is_counts: bool,
    ) -> None:
        self.library = library = operands.library
        xp = library.xp
        self.xp = np if library is NUMPY else xp  # The wrappers cost time.
        self.m, self.s = data_shape(operands["y"])
        self._real = operands.dtype(False)
        self.single_curve = operands["y"].ndim == 1
        y = library.constant(operands.get("y", is_complex))
        self.y = y = y[:, None] if self.single_curve else y

        kept = ~xp.isnan(y) if omit else None
        for name, mask in masks.items():
            unmasked = self._unmasked(name, mask)
            kept = unmasked if kept is None else kept & unmasked
        if kept is not None and library.all_true(kept):
            kept = None
        #: The points that neither a mask nor `omit` drops, if those drop any.
        self.unmasked = kept
        #: The weights as one column or as s, if there are any.
        self.weights: Array = None
        #: For a covariance instead, the inverse of its factor: one matrix, or s of them.
        self.whitener: Array = None
        correlated = "sigma" in operands and operands["sigma"].ndim == 2
        if "weights" in operands:
            self.weights = self._read_weights(operands, kept)
            kept = None if library.all_true(self.weights > 0) else self.weights > 0
            self.weights = None if is_counts else self.weights
        elif "sigma" in operands and not correlated:
            self.weights = 1 / self._read_deviations(operands, kept)

        #: The number of points that each curve keeps.
        self.counts = np.full(self.s, self.m)
        #: Which curves are empty, if any is.
        self.empty: Array = None
        self._used = None
        if kept is not None:
            kept = xp.broadcast_to(kept, (self.m, kept.shape[1]))
            self.counts[:] = self.host(xp.sum(xp.astype(kept, xp.int32), axis=0))
            if 0 < (empty := self.counts < fewest).sum() < self.s:
                self.empty = empty
                kept = kept & library.from_host(~empty, xp.bool)
            self._used = xp.any(kept, axis=1, keepdims=True)
            y = xp.where(kept, y, 0.0)
            if library.all_true(kept == self._used):
                kept = self._used
            elif not correlated:
                weights = xp.ones_like(xp.abs(y)) if self.weights is None else self.weights
                self.weights = xp.where(kept, weights, 0.0)
        if correlated:
            self.whitener = self._read_covariance(operands, is_complex, kept)

        #: Whether all curves are weighted alike, so that they share one factorisation.
        self.shared = (self.weights is None or self.weights.shape[1] == 1) and (
            self.whitener is None or self.whitener.ndim == 2
        )
        self.points = int(
            self.counts.sum(where=True if self.empty is None else ~self.empty)
        )
        is_one = self.shared and not (is_each_apart and self.s > 1)
        self.systems = Systems(ONE_FIT) if is_one else SystemPerCurve(self.s)
        z = self._whiten(y)
        largest = float(library.to_host(xp.max(xp.abs(z))))
        if not math.isfinite(largest):
            raise ValueError(
                'y contains NaN or infinity. Pass nan_policy="omit" to drop the points '
                "that are NaN, or give the bad points the weight zero."
            )
        if is_counts and not library.all_true(z >= 0):
            raise ValueError(
                'y has a negative entry, but loss="poisson" takes counts. Pass the raw '
                "counts, and put any background into the model as a column or as offset."
            )
        self.unit = min(2.0 ** math.frexp(largest)[1], 1.0 if is_counts else math.inf)
        self.z = z / self.unit

    def host(self, x: Array) -> Array:
        """Return a small array of the data's library as a NumPy array."""
        return self.library.to_host(x)

    def _unmasked(self, name: str, mask: Array) -> Array:
        """Return which points the `mask` of an argument leaves, for one curve or each."""
        if name == "sigma" and mask.ndim == 2:
            mask = mask.diagonal()
        if mask.shape not in ((self.m,), (self.m, 1), (self.m, self.s)):
            mask = np.full(self.m, mask.all())  # One number, or a shape that is refused.
        return self.library.from_host(~mask.reshape(self.m, -1), self.library.xp.bool)

    def _read_weights(self, operands: Operands, kept: Array | None) -> Array:
        library, xp, shape = self.library, self.library.xp, tuple(operands["weights"].shape)
        allowed = (), (self.m,), (self.m, 1), (self.m, self.s)
        if shape not in allowed or operands.is_complex("weights"):
            raise ValueError(
                f"weights has shape {shape} and type {operands['weights'].dtype}. Pass "
                f"real numbers: {self.m} of them, or an array shaped like y."
            )
        weights = library.constant(operands.get("weights", False))
        weights = weights if len(shape) == 2 else xp.reshape(weights, (-1, 1))
        if kept is not None:
            alike = xp.any(kept, axis=1, keepdims=True)
            kept = alike if library.all_true(kept == alike) else kept
            weights = xp.where(kept, weights, 0.0)
        valid = (weights >= 0) & xp.isfinite(weights)
        if not library.all_true(valid):
            what = (
                "negative" if library.all_true(xp.isfinite(weights)) else "NaN or infinite"
            )
            curve = np.argmin(self.host(xp.all(valid, axis=0)))
            raise ValueError(
                f"weights has a {what} entry"
                + (f" for curve {curve}" if weights.shape[1] > 1 else "")
                + ". Pass 1 / standard deviation for each point, or zero to drop it."
            )
        return weights

    def _refuse_sigma(
        self, operands: Operands, allowed: tuple[tuple[int, ...], ...]
    ) -> None:
        m, sigma = self.m, operands["sigma"]
        if tuple(sigma.shape) not in allowed or operands.is_complex("sigma"):
            raise ValueError(
                f"sigma has shape {tuple(sigma.shape)} and type {sigma.dtype}. Pass one "
                f"real number, {m} of them, or a real {m} x {m} covariance matrix. For "
                "errors that differ from curve to curve, pass weights=1 / sigma."
            )

    def _read_deviations(self, operands: Operands, kept: Array | None) -> Array:
        self._refuse_sigma(operands, ((), (1,), (self.m,)))
        library, xp = self.library, self.library.xp
        sigma = xp.reshape(library.constant(operands.get("sigma", False)), (-1, 1))
        if kept is not None:
            sigma = xp.where(xp.any(kept, axis=1, keepdims=True), sigma, 1.0)
        if not library.all_true((sigma > 0) & xp.isfinite(sigma)):
            raise ValueError(
                "sigma must be positive and finite. To drop points, pass weights that are "
                "zero there."
            )
        return sigma

    def _read_covariance(
        self, operands: Operands, is_complex: bool, kept: Array | None
    ) -> Array:
        """Return the inverse Cholesky factor for the points of each column of `kept`."""
        self._refuse_sigma(operands, ((self.m, self.m),))
        library = self.library
        sigma = self.host(library.constant(operands.get("sigma", False)))
        patterns = np.ones((1, self.m), bool) if kept is None else self.host(kept).T
        whiteners = np.zeros((len(patterns), self.m, self.m), sigma.dtype)
        invert = scipy.linalg.get_lapack_funcs("trtri", (sigma,))
        for whitener, rows in zip(whiteners, patterns, strict=True):
            block = np.ix_(rows, rows)
            try:
                factor = scipy.linalg.cholesky(sigma[block], lower=True)
            except ValueError as error:
                raise ValueError(
                    "sigma is a matrix, so it must be a finite, positive definite "
                    "covariance. For independent errors, pass their standard deviations "
                    "as a vector."
                ) from error
            if rows.any():
                whitener[block] = invert(factor, lower=True)[0]
        whiteners = whiteners[0] if len(whiteners) == 1 else whiteners
        return library.local.from_host(whiteners, operands.dtype(is_complex))

    def keep(self, x: Array) -> Array:
        """Return the m-row matrix `x` with zeros in the rows that no curve uses."""
        return x if self._used is None else self.library.xp.where(self._used, x, 0.0)

    def _whiten(self, x: Array) -> Array:
        """Weight a column for each curve, or any columns if the weights are shared."""
        library = self.library
        if self.whitener is None:
            return x if self.weights is None else x * self.weights
        if self.shared:
            return library.finish(library.local.matmul(self.whitener, library.compute(x)))
        each = library.local.matmul(self.whitener, library.compute(x.T)[:, :, None])
        return library.finish(each)[:, :, 0].T

    def args(self, fits: None) -> tuple[()]:
        return ()

    def reduce(
        self,
        D: Array,
        fits: None,
        top: int = 0,
        with_remainder: bool = False,
        reweighting: Reweighting | None = None,
    ) -> ReducedRows:
        library, D, width = self.library, self.keep(D), D.shape[1]
        more, z = reweighting or (None, self.z)
        if self.shared and (more is None or self.s == 1):
            D = self._whiten(D) if more is None else self._whiten(D) * more
            M, remainder = reduction.together(library, D, z, top, with_remainder)
        else:
            weights, whiteners = self.weights, self.whitener
            if self.shared:
                D, weights, whiteners = self._whiten(D), more, None
            elif more is not None and whiteners is None:
                weights = weights * more
            elif more is not None:
                whiteners = whiteners * library.compute(more.T)[:, :, None]
            M, remainder = reduction.apart(library, D, z, weights, whiteners, top)
        if M.ndim == 2 and isinstance(self.systems, SystemPerCurve):
            M = np.concatenate([self.systems.to_each(M[:, :width]), M[:, None, width:]], 1)
        return ReducedRows(M, remainder)

    def largest(self, matrices: list[Array], fits: None) -> Array:
        sizes = largest_entries(self.keep(self.library.xp.concat(matrices, axis=1)))
        return self.host(sizes).astype(float, copy=False).reshape(len(matrices), -1)

    def norms(self, fits: None) -> tuple[Number, Number]:
        variation = self.z - self.library.xp.sum(self.z, axis=0) / self.m
        return math.sqrt(squared_norm(self.z)), math.sqrt(squared_norm(variation))

    def observed(self, fits: None) -> Array:
        return self.z

    def weighted(self, curves: Array, fits: None) -> Array:
        return self._whiten(self.keep(curves))

    def totals(self, matrices: list[Array]) -> list[Number]:
        if self.library is NUMPY:
            sums = np.array([np.add.reduce(x, 0, float) for x in matrices])
        else:
            sums = self.host(self.xp.stack([self.xp.sum(x, axis=0) for x in matrices]))
        return [*map(self.systems.of_columns, sums.astype(float, copy=False))]

    def for_curves(self, number: Number) -> Any:
        local, number = self.library.local, np.asarray(number)
        if number.dtype == bool:
            return local.from_host(number, local.xp.bool)
        return local.from_host(number, self._real) if number.ndim else float(number)
