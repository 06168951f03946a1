"""The option behind ``make test-rounding``."""

# These test readers, interfaces, linear algebra, or processes and threads.
NOT_OF_THE_SOLVER = {"cli", "elements", "interfaces", "ldl", "mpi", "nl", "released", "sif"}
NOT_OF_THE_SOLVER |= {"test_docs.py", "test_layout.py", "test_environment.py", "test_interrupts.py"}
NOT_OF_THE_SOLVER |= {"test_first_solve.py", "test_isolation.py"}


def pytest_addoption(parser):
    parser.addoption(
        "--rounding-seed",
        type=int,
        help="run the solver's tests with starts and values moved in their last bits",
    )


def pytest_configure(config):
    if (seed := config.getoption("rounding_seed")) is not None:
        from rounding import Rounding

        Rounding(seed).install()


def pytest_ignore_collect(collection_path, config):
    if config.getoption("rounding_seed") is not None and collection_path.name in NOT_OF_THE_SOLVER:
        return True
    return None
