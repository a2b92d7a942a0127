"""Variable projection: least squares for models that are linear in some parameters."""

from .fit import varpro
from .result.fit import VarProResult
from .status import FitStatus

__all__ = ["FitStatus", "VarProResult", "varpro"]
