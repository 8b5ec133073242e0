"""Correlation forms. Pass one to `calibrate`, or fit one to a matrix with `fit_correlation`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from lmm_jax.model.forms import CorrelationForm, parameter
from lmm_jax.numerics.pytrees import pytree, static

__all__ = ["Custom", "Exponential"]


@pytree
class Exponential(CorrelationForm):
    """Rebonato's two-parameter form: `floor + (1 - floor) exp(-decay |Ti - Tj|)`."""

    name = "exponential"
    floor: Any = parameter(0.5, low=0.0, high=1.0)
    decay: Any = parameter(0.1, low=0.0)

    def matrix(self, resets: Float[Array, " rate"], time: Any = 0.0) -> Float[Array, "rate rate"]:
        apart = jnp.abs(resets[:, None] - resets[None, :])
        return self.floor + (1 - self.floor) * jnp.exp(-self.decay * apart)


@pytree
class Custom(CorrelationForm):
    """Your own form: `function(parameters, resets)` is a JAX function that returns the matrix."""

    name = "custom"
    function: Callable[[Any, Any], Any] = static()
    parameters: Any = parameter(())

    def matrix(self, resets: Float[Array, " rate"], time: Any = 0.0) -> Float[Array, "rate rate"]:
        return self.function(self.parameters, resets)


FORMS: dict[str, type[CorrelationForm]] = {form.name: form for form in (Exponential,)}
