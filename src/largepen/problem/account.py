"""The one account of a solve's cost, in calls of the user's functions.

Seconds would differ from run to run, and a call that is a simulation outweighs all else.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from largepen.problem.evaluator import Evaluations

SHARE = 0.25  # of what the steps have spent, that may go on what is not known to pay


class Account:
    """Counts one for a point at which the functions are evaluated, and one for a product.

    Attributes
    ----------
    newton_price : float
        What it would take to learn the Hessian, if quasi-Newton steps go first for that reason.
    """

    def __init__(self, counts: Evaluations) -> None:
        self._counts, self._aside = counts, 0
        self.newton_price = 0.0

    @property
    def products(self) -> int:
        return self._counts.jacobian_products + self._counts.hessian_products

    @property
    def spent(self) -> int:
        return self._counts.objective + self.products

    def affords(self, price: float) -> bool:
        """Whether that much more may be spent on anything but steps."""
        return self._aside + price <= SHARE * (self.spent - self._aside)

    @contextmanager
    def aside(self) -> Iterator[None]:
        """A block whose calls are for probing or checking, and not for steps."""
        steps = self.spent - self._aside
        try:
            yield
        finally:
            self._aside = self.spent - steps
