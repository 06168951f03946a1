"""The check that every problem makes of its size."""

import numbers


def check_size(value: int, least: int, name: str = "n") -> None:
    """Refuse a size that is not a whole number of at least `least`."""
    if not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}")
