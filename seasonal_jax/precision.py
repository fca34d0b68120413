"""Turn on float64 in JAX without paying for JAX's import before it is needed."""

import importlib.util
import os
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType


def enable_float64() -> None:
    """Turn float64 on, now or as soon as JAX is imported, unless `JAX_ENABLE_X64` is set."""
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        _switch_on(sys.modules["jax"])
    else:
        # Setting the environment variable instead would leak into the user's child processes.
        sys.meta_path.insert(0, _AfterJaxImport())


def _switch_on(jax: ModuleType) -> None:
    jax.config.update("jax_enable_x64", True)


class _AfterJaxImport:
    """An import hook that switches float64 on once `jax` has loaded, then removes itself."""

    searching = False

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != "jax" or self.searching:
            return None
        self.searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec is None or spec.loader is None:
            return None
        execute = spec.loader.exec_module

        def execute_then_switch(module: ModuleType) -> None:
            execute(module)
            if module.__name__ == "jax" and self in sys.meta_path:
                sys.meta_path.remove(self)
                _switch_on(module)

        spec.loader.exec_module = execute_then_switch  # type: ignore[method-assign]
        return spec
