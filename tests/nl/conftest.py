import pytest
from nl_support import nl_file

import largepen


@pytest.fixture
def read(tmp_path):
    """Write model.nl, from bytes or from the arguments of `nl_file`, and read it."""

    def read(*arguments, relax_integers=False, **keywords):
        given = arguments and isinstance(arguments[0], bytes)
        path = tmp_path / "model.nl"
        path.write_bytes(arguments[0] if given else nl_file(*arguments, **keywords))
        return largepen.read_nl(path, relax_integers=relax_integers)

    return read
