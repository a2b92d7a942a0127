"""Variable projection: least squares for models that are linear in some parameters."""

from .batch import varpro_batch
from .fit import varpro
from .result.batch import VarProBatch
from .result.fit import VarProResult
from .status import FitStatus

__all__ = ["FitStatus", "VarProBatch", "VarProResult", "varpro", "varpro_batch"]
