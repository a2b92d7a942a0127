"""The tests that read values: finite input, full rank and valid factors.

Each test gives an integer per matrix, zero where all is well. `report` reads all of them
as a single number, so that together they synchronise with the device once at the most.
"""

from .factors import factor_faults
from .faults import BLOCK_ORIGINS, Fault, first_fault, flag, report
from .rank import negligible, rank_faults, require_full_rank, require_independent

__all__ = [
    "BLOCK_ORIGINS",
    "Fault",
    "factor_faults",
    "first_fault",
    "flag",
    "negligible",
    "rank_faults",
    "report",
    "require_full_rank",
    "require_independent",
]
