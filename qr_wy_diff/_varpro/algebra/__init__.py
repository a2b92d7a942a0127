"""The small arrays of the fitter, for one fit or for many in lockstep."""

from .bounded import bounded_least_squares
from .lockstep import Lockstep
from .one_fit import ONE_FIT
from .protocol import VANISHED, Flag, Number, Ops

__all__ = [
    "ONE_FIT",
    "VANISHED",
    "Flag",
    "Lockstep",
    "Number",
    "Ops",
    "bounded_least_squares",
]
