"""The LIBOR Market Model in JAX.

Importing this package turns on JAX's 64-bit mode and gives JAX one CPU device per core, unless
you have chosen a device count yourself. Public names load on first use, so that the command line
starts without JAX.
"""

from lmm_jax import _runtime

__version__ = "0.1.0"

_runtime.configure()
