"""The errors and the warning that lmm-jax raises."""

import numbers
import warnings
from collections.abc import Collection, Iterable
from typing import Any


class LmmError(Exception):
    """Base class of every expected failure."""


class InputError(LmmError, ValueError):
    """The input cannot be used. The message names the place and the remedy. Exit code 2."""


class SolverError(LmmError, RuntimeError):
    """The input is well formed, but no trustworthy answer was found. Exit code 1."""


class LmmWarning(UserWarning):
    """The result stands, but something about it needs attention."""


def warn(messages: Iterable[str]) -> tuple[str, ...]:
    """Issue each message as an `LmmWarning`, and return them for the result to keep."""
    kept = tuple(dict.fromkeys(messages))
    for message in kept:
        warnings.warn(message, LmmWarning, stacklevel=3)
    return kept


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a value that is not one of `choices`."""
    if not any(value == choice for choice in choices):
        raise InputError(f"{name} is {value!r}. Use one of: {', '.join(map(str, choices))}.")


def check_count(name: str, value: Any, low: int, high: int) -> None:
    """Refuse a value that is not a whole number from `low` to `high`."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or not low <= int(value) <= high:
        raise InputError(f"{name} is {value!r}. Use a whole number from {low:,} to {high:,}.")


def check_number(name: str, value: Any, low: float, high: float) -> None:
    """Refuse a value that is not a real number from `low` to `high`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not low <= value <= high:
        raise InputError(f"{name} is {value!r}. Use a number from {low:g} to {high:g}.")


def listing(items: Iterable[str], most: int = 6) -> str:
    """Join items for a message, counting those past the first `most`."""
    names = list(items)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
