"""The entry for ``torch.compile``, apart because loading the compiler takes seconds."""

from typing import Any

import torch

from ..._rules import THIN, WY
from ..._types import Array
from .function import Factorise


# The compiler's front end refuses a Function that has a jvp. Its back end does not.
@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def factorise(thin: bool, check: bool, a: Array) -> Any:
    return Factorise.apply(THIN if thin else WY, check, a)
