"""The check that every problem makes of its size."""

import numpy as np

LARGEST_SIZE = 2**31 - 1


def check_size(value: int, least: int, name: str = "n") -> None:
    """Refuse a size that is not a whole number of at least `least`."""
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}")
    if value > LARGEST_SIZE:
        raise ValueError(f"{name} = {value} is too large: sparse matrices have 32-bit indices")
