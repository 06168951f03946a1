"""How every method starts and raises its penalty parameter mu, on the scaled problem."""

FIRST_PENALTY = 10.0
GROWTH = 10.0
MAX_PENALTY = 1e20  # of the squared violation
PRICE_LIMITS = (1e-6, 1e12)  # of a weight on the violation itself, which is a size of multiplier
RUNAWAY = 100.0  # a violation that grows this much shows that mu is too small
