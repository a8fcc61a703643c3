"""The error for bad input, and the checks on plain numbers that raise it."""

import math
from numbers import Integral, Real


class InputError(ValueError):
    """Something the user gave is wrong. The message names the cause and the remedy."""


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """Return `value` if it is a whole number of at least `minimum`."""
    if isinstance(value, float) and value.is_integer():  # 1e4 on a command line
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    return int(value)


def check_number(name: str, value: object, low: float = 0.0, below: float = math.inf) -> float:
    """Return `value` if it is a finite number in [low, below)."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) < below:
        limit = "" if below == math.inf else f" and below {below:g}"
        raise InputError(
            f"{name} must be a finite number of at least {low:g}{limit}, got {value!r}"
        )
    return float(value)


def is_out_of_memory(error: BaseException) -> bool:
    """Torch reports it as a RuntimeError, in its allocator's words."""
    signs = ("can't allocate memory", "out of memory", "not enough memory", "bad_alloc")
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in signs)
