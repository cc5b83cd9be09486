"""Recover a signal or image x from few, noisy, ill-conditioned measurements y = Ax + w."""

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

from vampjax import collector, interrupts

__version__ = "0.1.0"

if TYPE_CHECKING:
    from vampjax.api import *  # noqa: F403
else:
    # JAX is imported on first use, so that the command line can take charge of Ctrl-C before.

    def _load() -> None:
        with interrupts.deferred(), collector.spared():
            api = importlib.import_module("vampjax.api")
        for name in (*api.__all__, "__all__"):
            globals().setdefault(name, getattr(api, name))

    def __getattr__(name: str) -> Any:
        # Our modules ask for each other this way too, while the public names are still loading.
        modules = pkgutil.iter_modules(__spec__.submodule_search_locations)
        if any(module.name == name and not module.ispkg for module in modules):
            return importlib.import_module(f"vampjax.{name}")
        _load()
        if name not in globals():
            raise AttributeError(f"module 'vampjax' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        _load()
        return sorted(globals())
