"""Start MPI jobs that cannot outlive their test."""

import contextlib
import importlib.util
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
TIMEOUT = 400  # seconds; a cold cache of compiled kernels needs a good part of it
ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "PYTHONPATH": os.pathsep.join(map(str, (ROOT / "src", ROOT / "tests"))),
    "MPIEXEC_TIMEOUT": str(TIMEOUT),
    "UCX_TLS": "self,sm",  # from here on: shared memory only, and no spinning
    "FI_TCP_IFACE": "lo",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_plm": "isolated",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_btl_vader_single_copy_mechanism": "none",
    "OMPI_MCA_oob_tcp_if_include": "lo",
}


def _mpiexec_for(python):
    """The launcher beside an interpreter, as PyPI's mpich installs it, or else the system's."""
    folders = str(Path(python).parent), "/usr/bin", os.environ.get("PATH", "")
    return shutil.which("mpiexec", path=os.pathsep.join(folders))


needs_mpi = pytest.mark.skipif(
    not (importlib.util.find_spec("mpi4py") and _mpiexec_for(sys.executable)),
    reason="mpi4py or mpiexec is absent",
)


@contextlib.contextmanager
def started(ranks, *arguments, python=sys.executable, cwd=ROOT, **environment):
    command = [_mpiexec_for(python), "-n", str(ranks), python, *map(str, arguments)]
    with subprocess.Popen(
        command,
        cwd=cwd,
        env=os.environ | ENVIRONMENT | environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as job:
        try:
            yield job
        finally:
            if job.poll() is None:
                job.send_signal(signal.SIGTERM)  # which the launcher passes on to the ranks


def launch(ranks, *arguments, **settings):
    """Run Python on some ranks, and return the exit code, the output and the errors."""
    with started(ranks, *arguments, **settings) as job:
        out, errors = job.communicate(timeout=TIMEOUT)
    return job.returncode, out, errors


def assert_passes(ranks, file, **settings):
    """Run a file of tests on every rank. mpi4py aborts the job if any of them fails."""
    flags = "-q", "-x", "--tb=short", "--color=no", "--capture=sys", "-p", "no:cacheprovider"
    code, out, errors = launch(
        ranks, "-m", "mpi4py", "-m", "pytest", *flags, HERE / file, **settings
    )
    assert code == 0, out + errors
    assert out.count(" passed") == ranks, out
