"""Pass the replacement on to workers that start afresh. Forked ones inherit it."""

from typing import Any

from largepen.interfaces.replacement import Replacement
from largepen.interfaces.replacement.patches import Patches


def install(patches: Patches) -> None:
    # The second is joblib's copy of the first.
    for name in ("multiprocessing.spawn", "joblib.externals.loky.backend.spawn"):
        patches.on_import(name, lambda spawn: patches.wrap(spawn, "get_preparation_data", _passed))


def _passed(original: Any, *arguments: Any, **keywords: Any) -> dict[str, Any]:
    """A worker unpickles these data before it imports the program."""
    return original(*arguments, **keywords) | {"largepen": _InWorker()}


class _InWorker:
    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Replacement, ()
