"""The memory that a model of one operator may take."""

MOST_NUMBERS = 2**25  # entries of a sparse model, or of the vectors of a dense one: 256 MiB of them
MOST_VECTORS = 512  # a step with more would cost more than many products


def most_vectors(length: int) -> int:
    """How many vectors of that length a dense model may keep."""
    return min(MOST_VECTORS, MOST_NUMBERS // max(length, 1))
