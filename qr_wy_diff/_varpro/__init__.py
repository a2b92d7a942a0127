"""Variable projection: least squares for models that are linear in some parameters."""

from .batch import varpro_batch
from .fit import varpro
from .result.batch import VarProBatch
from .result.fit import VarProResult
from .status import FitStatus

__all__ = ["FitStatus", "VarProBatch", "VarProResult", "varpro", "varpro_batch"]

# Pickles then name the public module, as for the other result types.
for _public in FitStatus, VarProBatch, VarProResult:
    _public.__module__ = "qr_wy_diff"
