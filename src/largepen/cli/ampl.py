"""``largepen STUB -AMPL``, which is how modelling languages call a solver."""

from argparse import Namespace
from collections.abc import Sequence

from largepen.cli.arguments import SOLVER_FLAGS

FLAGS = ("-AMPL", "-s")  # each asks for STUB.sol
LIST_FLAG = "-="
KEYWORDS = {name: text for name, (_, _, text) in SOLVER_FLAGS.items()} | {
    "scaling": "no leaves f, the rows and the variables unscaled",
    "relax_integrality": "1 treats integer variables as continuous",
    "print_level": "0 prints nothing",
    "warm_start_init_point": "no ignores the model's dual values",
    "nlp_scaling_method": "any but user-scaling ignores the suffix scaling_factor",
    "option_file_name": "a file of Ipopt's options, read in place of ipopt.opt",
    "output_file": "write a log there, in Ipopt's layout",
    "obj_scaling_factor": "a negative one turns the objective round",
    "gradient_approximation": "finite-difference-values, like jacobian_approximation",
    "mu_init": "Ipopt's name for barrier_parameter",
    "max_iter": "Ipopt's name for max_iterations",
    "max_cpu_time": "Ipopt's name for time_limit, like max_wall_time",
    "constr_viol_tol": "the largest violation in your units, if rounding forbids tol",
}


def ampl_arguments(words: Sequence[str]) -> Namespace | None:
    """The command, if these words follow AMPL's conventions and not the usual ones."""
    if list(words) == [LIST_FLAG]:
        return Namespace(module="ampl", command="keywords")
    others = [word for word in words if word not in FLAGS]
    if "-AMPL" in words or (others and "-s" in words and others[0] != "solve"):
        return Namespace(module="ampl", command="stub", words=others)
    return None


def run_keywords(_: Namespace) -> bool:
    print("\n".join(f"{name:<24}{text}" for name, text in sorted(KEYWORDS.items())))
    return True


def run_stub(arguments: Namespace) -> bool:
    """The outcome is in the solution file; any exit code but 0 would keep it from being read."""
    from largepen.interfaces.ampl import options_in, solve_stub

    if not arguments.words:
        raise ValueError("expected largepen STUB -AMPL [keyword=value ...]")
    stub, *words = arguments.words
    solve_stub(stub, options_in(words))
    return True
