"""The rules as a program saved by ``torch.export`` holds them: a name and some numbers."""

from collections.abc import Sequence
from typing import Any

from ..._core.lstsq.rule import Lstsq
from ..._core.lstsq.weighted import Padding, Weighted
from ..._core.protocol.rule import AnyRule
from ..._core.rules.dependence import PseudoInverse
from ..._core.rules.factorisations import WY, Complete, Pivots, Thin
from ..._core.rules.gauge import Tripwire

#: The rules by the names that saved programs hold. A name and its fields never change,
#: except that a field with a default may be added last.
_RULES: dict[str, Any] = {
    **{
        rule.__name__: rule
        for rule in (
            Thin,
            WY,
            Complete,
            Pivots,
            PseudoInverse,
            Lstsq,
            Tripwire,
            Weighted,
            Padding,
        )
    },
    "Singular": Thin,
    "SingularComplete": Complete,
}


def encode(rule: AnyRule) -> tuple[str, list[float]]:
    """Return a rule as a saved program holds it. No field is negative, so -1 is None."""
    fields: tuple[str, ...] = rule.__match_args__
    options = [getattr(rule, field) for field in fields]
    return type(rule).__name__, [-1.0 if x is None else float(x) for x in options]


def decode(name: str, options: Sequence[float]) -> AnyRule:
    """Undo `encode`."""
    fields = (None if x < 0 else int(x) if x == int(x) else x for x in options)
    return _RULES[name](*fields)  # type: ignore[no-any-return]
