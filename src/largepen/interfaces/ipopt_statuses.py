"""How Ipopt words the end of a solve. Programs compare these numbers and texts with their own."""

from typing import NamedTuple

from largepen.halt import Status


class ReturnStatus(NamedTuple):
    """Ipopt's number and name for an ending, and the last line of its log."""

    code: int
    name: str
    exit_line: str


RETURN_STATUS = {
    Status.SOLVED: ReturnStatus(0, "Solve_Succeeded", "Optimal Solution Found."),
    Status.INFEASIBLE: ReturnStatus(
        2,
        "Infeasible_Problem_Detected",
        "Converged to a point of local infeasibility. Problem may be infeasible.",
    ),
    Status.STALLED: ReturnStatus(
        3, "Search_Direction_Becomes_Too_Small", "Search Direction is becoming Too Small."
    ),
    Status.UNBOUNDED: ReturnStatus(
        4, "Diverging_Iterates", "Iterates diverging; problem might be unbounded."
    ),
    Status.INTERRUPTED: ReturnStatus(
        5, "User_Requested_Stop", "Stopping optimization at current point as requested by user."
    ),
    Status.ITERATION_LIMIT: ReturnStatus(
        -1, "Maximum_Iterations_Exceeded", "Maximum Number of Iterations Exceeded."
    ),
    Status.TIME_LIMIT: ReturnStatus(-4, "Maximum_CpuTime_Exceeded", "Maximum CPU time exceeded."),
    Status.EVALUATION_ERROR: ReturnStatus(
        -13, "Invalid_Number_Detected", "Invalid number in NLP function or derivative detected."
    ),
}
RETURN_STATUS[Status.SMALL_PROGRESS] = RETURN_STATUS[Status.STALLED]
WALL_TIME = ReturnStatus(-5, "Maximum_WallTime_Exceeded", "Maximum wallclock time exceeded.")

#: cyipopt's text for each number, by which Pyomo tells how a solve ended.
STATUS_MESSAGES = {
    0: b"Algorithm terminated successfully at a locally optimal point, satisfying the convergence "
    b"tolerances (can be specified by options).",
    1: b'Algorithm stopped at a point that was converged, not to "desired" tolerances, but to '
    b'"acceptable" tolerances (see the acceptable-... options).',
    2: b"Algorithm converged to a point of local infeasibility. Problem may be infeasible.",
    3: b"Algorithm proceeds with very little progress.",
    4: b"It seems that the iterates diverge.",
    5: b"The user call-back function intermediate_callback (see Section 3.3.4 in the "
    b"documentation) returned false, i.e., the user code requested a premature termination of the "
    b"optimization.",
    6: b"Feasible point for square problem found.",
    -1: b"Maximum number of iterations exceeded (can be specified by an option).",
    -2: b"Restoration phase failed, algorithm doesn't know how to proceed.",
    -3: b"An unrecoverable error occurred while Ipopt tried to compute the search direction.",
    -4: b"Maximum CPU time exceeded.",
    -5: b"Maximum wall time exceeded.",
    -10: b"Problem has too few degrees of freedom.",
    -11: b"Invalid problem definition.",
    -12: b"Invalid option encountered.",
    -13: b"Algorithm received an invalid number (such as NaN or Inf) from the NLP; see also option "
    b"check_derivatives_for_naninf.",
    -100: b"Some uncaught Ipopt exception encountered.",
    -101: b"Unknown Exception caught in Ipopt.",
    -102: b"Not enough memory.",
    -199: b"An unknown internal error occurred. Please contact the Ipopt authors through the "
    b"mailing list.",
}
