"""When a column of the basis counts as zero, or as dependent on the others."""

import math

from ..._checks import rank_faults
from ..._protocol.library import Library, Plan
from ..._types import Array

#: By the bits of its type: a column with a smaller norm has *vanished*. It is left out,
#: since its coefficient and its differences would be out of range.
VANISHED = {32: 1e-25, 64: 1e-280}


def doubtful_sine(m: int, eps: float) -> float:
    """Return the sine of the angle to the earlier columns that calls for `faults`."""
    return math.sqrt(m * eps)


def faults(library: Library, R: Array, m: int, bits: int) -> Array | None:
    """Return the faults of the R factors of bases of m rows and of that precision."""
    xp = library.xp
    if bits == 32:
        R = xp.astype(R, xp.complex64 if library.ops.is_complex(R) else xp.float32)
    # R stands for all the rows of the basis, however few it came from.
    return rank_faults(Plan(library, library.shape(R)._replace(m=m)), R)
