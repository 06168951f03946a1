"""Choose between factorisation and CG, from what the problem offers and the predicted fill."""

from largepen.linalg.augmented import AugmentedSolver
from largepen.linalg.ldl import DirectSolver
from largepen.linalg.matrices import Matrix, SparseMatrix
from largepen.methods.run import Run
from largepen.problem.model import Point

AFFORDABLE_FLOPS = 2e11  # of one factorisation


def direct_solver(run: Run, point: Point, hessian: Matrix) -> DirectSolver | None:
    """The factorising solver to use, or None if CG is to be used. Tells the run which."""
    options, jacobian = run.options, point.jacobian
    run.linear_solver = "cg"
    if options.linear_solver == "cg":
        return None
    stored = isinstance(hessian, SparseMatrix) and isinstance(jacobian, SparseMatrix)
    if options.linear_solver == "ldl" and (run.derivatives.operators or not stored):
        raise ValueError(_why_no_ldl(run))
    if not (isinstance(hessian, SparseMatrix) and isinstance(jacobian, SparseMatrix)):
        run.note("cg: a derivative is known only by its products")
        return None
    solver = DirectSolver(run.work, point.model.fixed, options.ldl_backend)
    if options.linear_solver == "auto":
        fill = solver.estimate(hessian, jacobian)
        if fill.flops > AFFORDABLE_FLOPS:
            run.note(f"cg: the factors would hold {fill.nonzeros:,} entries")
            return None
        run.note(f"ldl: the factors hold only {fill.nonzeros:,} entries")
    run.linear_solver = "ldl"
    return solver


def augmented_solver(run: Run, point: Point, hessian: Matrix) -> AugmentedSolver:
    """The solver of augmented systems to use. Tells the run which."""
    direct = direct_solver(run, point, hessian)
    if direct is not None:
        return direct
    from largepen.linalg.condensed import CondensedSolver

    return CondensedSolver(run.space, run.work, run.options.preconditioner)


def _why_no_ldl(run: Run) -> str:
    operators = " and the ".join(sorted(run.derivatives.operators))
    cause = (
        f"the {operators} came as an operator"
        if operators
        else "the hessian is approximated by an operator"
    )
    return (
        f"linear_solver='ldl' needs matrix entries, but {cause}: "
        "supply sparse matrices, or use linear_solver='cg'"
    )
