"""Number types with ranges. A config value is checked against its parameter's annotation."""

from typing import Annotated

from annotated_types import Ge, Gt, Le
from pydantic import BeforeValidator


def _refuse_booleans(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    return value


_NO_BOOLEAN = BeforeValidator(_refuse_booleans)  # which Python would take for 0 or 1

Count = Annotated[int, Ge(1), _NO_BOOLEAN]
Natural = Annotated[int, Ge(0), _NO_BOOLEAN]
Number = Annotated[float, _NO_BOOLEAN]
Positive = Annotated[float, Gt(0), _NO_BOOLEAN]
NonNegative = Annotated[float, Ge(0), _NO_BOOLEAN]
Fraction = Annotated[float, Ge(0), Le(1), _NO_BOOLEAN]
Rate = Annotated[float, Gt(0), Le(1), _NO_BOOLEAN]
