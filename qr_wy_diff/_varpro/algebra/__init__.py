"""The small arrays of the solver, for one fit or for many in lockstep."""

from .host import ONE_FIT
from .lockstep import Lockstep
from .protocol import TINY, Flag, Number, Ops

__all__ = ["ONE_FIT", "TINY", "Flag", "Lockstep", "Number", "Ops"]
