"""Changes to other libraries that wait for their import, and can be undone."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

Patch = Callable[[Any], None]
_ABSENT = object()


class Patches:
    """Keeps what it changes. It is also the finder, in the sense of `importlib.abc`, that waits."""

    def __init__(self) -> None:
        self._undo = ExitStack()
        self._waiting: dict[str, Patch] = {}
        self._supplied: dict[str, Patch] = {}

    def set(self, owner: Any, name: str, value: Any) -> None:
        """Set an attribute of a class or a module."""
        old = vars(owner).get(name, _ABSENT)
        setattr(owner, name, value)
        if old is _ABSENT:
            self._undo.callback(delattr, owner, name)
        else:
            self._undo.callback(setattr, owner, name, old)

    def wrap(self, owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
        """Replace a function by ``wrapper(original, *arguments)``."""
        original = getattr(owner, name)

        @wraps(original)
        def wrapped(*arguments: Any, **keywords: Any) -> Any:
            return wrapper(original, *arguments, **keywords)

        self.set(owner, name, wrapped)

    def on_import(self, name: str, patch: Patch) -> None:
        """Call ``patch(module)`` once that module has been imported, which may be now."""
        if sys.modules.get(name) is not None:
            patch(sys.modules[name])
        else:
            self._waiting[name] = patch
            self._watch_imports()

    def supply(self, name: str, fill: Patch) -> None:
        """Answer an import of that name by an empty package, on which `fill` is called."""
        self._supplied[name] = fill
        self._undo.callback(sys.modules.pop, name, None)
        self._watch_imports()

    def undo(self) -> None:
        self._waiting.clear()
        self._supplied.clear()
        self._undo.close()

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        # A finder that came later, as pytest's does, would load a library without its patch.
        if self in sys.meta_path[1:]:
            sys.meta_path.sort(key=lambda finder: finder is not self)
        if name in self._supplied:
            return ModuleSpec(name, _Filling(self._supplied[name]), is_package=True)  # type: ignore[arg-type]
        if name not in self._waiting:
            return None
        for finder in sys.meta_path:
            asked = finder is not self and hasattr(finder, "find_spec")
            if asked and (spec := finder.find_spec(name, path, target)) is not None:
                spec.loader = _Patching(spec.loader, self._waiting[name])  # type: ignore[assignment]
                return spec
        return None

    def _watch_imports(self) -> None:
        if self not in sys.meta_path:
            sys.meta_path.insert(0, self)
            self._undo.callback(self._stop_watching)

    def _stop_watching(self) -> None:
        if self in sys.meta_path:
            sys.meta_path.remove(self)


class _Filling:
    """A loader of a module that has no file."""

    def __init__(self, fill: Patch) -> None:
        self.exec_module = fill

    def create_module(self, spec: ModuleSpec) -> None:
        return None


class _Patching:
    """A loader that lets another load a module, and then patches it."""

    def __init__(self, loader: Any, patch: Patch) -> None:
        self._loader, self._patch = loader, patch

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        self._patch(module)
