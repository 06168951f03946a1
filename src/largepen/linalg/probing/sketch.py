"""What the sketches of dense operators share: random signs, and when a sketch is worth making."""

from collections.abc import Iterable

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.space import Space

FIRST_SIZE = 16  # random vectors, which also tell whether more would be of use
EASY_STEPS = 8  # a Krylov solve that takes no more is no reason for a better model
PRODUCTS_PER_STEP = 3


def random_signs(space: Space, count: int, length: int, seed: int) -> np.ndarray:
    """A stack of vectors of plus and minus ones."""
    bits = np.random.default_rng([seed, space.rank]).integers(0, 2, (count, length), np.int8)
    return (2 * bits - 1).astype(float)


def stacked(products: Iterable[Vector], count: int, length: int) -> np.ndarray:
    """The `count` vectors of an iterator as the rows of an array."""
    stack = np.empty((count, length))
    for row, product in zip(stack, products, strict=True):
        row[:] = product
    return stack


def effective_rank(gram: np.ndarray) -> float:
    """Estimate ``|A|_F^4 / |A^T A|_F^2`` from the Gram matrix of A's products with random signs.

    That is the number of singular values that matter: the products overlap only if it is small.
    """
    overlaps = gram[np.triu_indices(len(gram), 1)]
    return float(np.mean(np.diag(gram)) ** 2 / (np.mean(overlaps**2) or np.inf))


class Account:
    """The products that Krylov steps have spent for want of a better model.

    A model is built once they match its cost, which is never worse than twice the best choice.
    """

    def __init__(self) -> None:
        self._spent = 0

    def charge(self, steps: int) -> None:
        self._spent += PRODUCTS_PER_STEP * max(steps - EASY_STEPS, 0)

    def pays_for(self, products: int) -> bool:
        """Whether they do. If so the account starts again."""
        paid = self._spent >= products
        self._spent *= not paid
        return paid
