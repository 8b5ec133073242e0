"""The LIBOR Market Model in JAX.

Importing this package turns on JAX's 64-bit mode and gives JAX one CPU device per core, unless
you have chosen a device count yourself. Public names load on first use, so that the command line
starts without JAX.
"""

import importlib
import pathlib
import re
from typing import Any

from lmm_jax import _runtime

__version__ = "0.1.0"

_LISTED = pathlib.Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8")
_HOMES = {name: home for home, name in re.findall(r"^from (\S+) import (\w+) as", _LISTED, re.M)}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lmm_jax' has no attribute {name!r}")
    home = importlib.import_module(_HOMES[name])
    return getattr(home, name, None) or importlib.import_module(f"{home.__name__}.{name}")


def __dir__() -> list[str]:
    return __all__


_runtime.configure()
