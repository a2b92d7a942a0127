"""Derivatives of the QR factorisation: thin, complete, factored and compact WY.

The formulas are those of S.-A. Papanicolopulos, arXiv:2409.13374.
"""

import typing as _typing

from ._api.complete_q import complement_jvp, omega
from ._api.explicit import qr, qr_jvp, qr_vjp
from ._api.least_squares import lstsq, lstsq_jvp, lstsq_vjp
from ._api.products import apply_q, apply_q_jvp, apply_q_vjp
from ._api.reflections import (
    from_geqrf,
    qr_factored,
    qr_factored_jvp,
    qr_factored_vjp,
    qr_wy,
    qr_wy_jvp,
    qr_wy_vjp,
)
from ._core.types import (
    QR,
    CompactWY,
    Factored,
    LeastSquares,
    PivotedQR,
    RankDeficientError,
)

if _typing.TYPE_CHECKING:
    from ._varpro import FitStatus, VarProBatch, VarProResult, varpro, varpro_batch
else:

    def __getattr__(name: str) -> object:
        """Load the fitter, which is nearly half of the package, on its first use."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from . import _varpro

        return globals().setdefault(name, getattr(_varpro, name))

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__version__ = "0.3.0"

__all__ = [
    "QR",
    "CompactWY",
    "Factored",
    "FitStatus",
    "LeastSquares",
    "PivotedQR",
    "RankDeficientError",
    "VarProBatch",
    "VarProResult",
    "apply_q",
    "apply_q_jvp",
    "apply_q_vjp",
    "complement_jvp",
    "from_geqrf",
    "lstsq",
    "lstsq_jvp",
    "lstsq_vjp",
    "omega",
    "qr",
    "qr_factored",
    "qr_factored_jvp",
    "qr_factored_vjp",
    "qr_jvp",
    "qr_vjp",
    "qr_wy",
    "qr_wy_jvp",
    "qr_wy_vjp",
    "varpro",
    "varpro_batch",
]

# Tracebacks and pickles then name the public module, which will not move.
for _public in QR, CompactWY, Factored, LeastSquares, PivotedQR, RankDeficientError:
    _public.__module__ = __name__
