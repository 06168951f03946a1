"""How every method moves from one penalty function to the next, on the scaled problem."""

FIRST_PENALTY = 10.0
GROWTH = 10.0
MAX_PENALTY = 1e20  # of the squared violation
PRICE_LIMITS = (1e-6, 1e12)  # of a weight on the violation itself, which is a size of multiplier
RUNAWAY = 100.0  # a violation that grows this much shows that mu is too small
MAX_STEPS = 100  # on one penalty function, before its parameters are reviewed anyway
PATIENCE = 15  # penalty functions in a row that may bring no progress
REAL_DECREASE = 1e-9  # of a penalty function, relative to f
FIRST_TOLERANCE, TOLERANCE_DECAY = 0.03, 0.3  # of successive ones, relative to the gradient
FINAL_TOLERANCE = 1e-11  # the least that is asked of an inner solve
SHORTEST_STEP = 1e-10  # of the first trial, at which a backtracking search gives up
