"""Time stepping: from a model and a block of normal draws to a block of paths."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lmm_jax.model.drift import EXPLODED_RATE, forward_drift
from lmm_jax.model.model import Model
from lmm_jax.model.swap_market import SwapMarketModel, implied_forwards, swap_drift
from lmm_jax.numerics.pytrees import altered
from lmm_jax.simulation.settings import Settings

AnyModel = Model | SwapMarketModel
# An exploded forward rate is held here, short of overflow. A bond over its period is worth 1e-18.
_INFINITE = 1e18


class Paths(NamedTuple):
    """A block of paths, in float64. The compiler drops whatever a payoff does not use.

    `forwards[i, s]` is rate `i` at reset date `s`, and means nothing for `i < s`. `bonds[j, s]` is
    the price at date `s` of a unit paid at date `j`, and is 1 for `j <= s`. `deflators[j]` is
    today's value of a unit paid on this path at date `j`.
    """

    accruals: Float[Array, " rate"]
    fixings: Float[Array, "rate path"]
    compounded: Float[Array, "rate path"] | None
    deflators: Float[Array, "date path"]
    forwards: Float[Array, "rate reset path"]
    bonds: Float[Array, "date reset path"]

    @property
    def exploded(self) -> Array:
        """Whether each path has a fixing above 100%."""
        return jnp.any(self.fixings > EXPLODED_RATE, axis=0)


def evolve(model: AnyModel, normals: Float[Array, "step factor path"], method: Settings) -> Paths:
    """Simulate one block, over as many periods as there are draws for."""
    size = normals.shape[0] // method.substeps
    model = altered(model, times=jax.lax.stop_gradient(model.times))
    accruals = jnp.diff(model.times)[:size]
    deviations = model.loadings[:size, :size] * jnp.sqrt(accruals / method.substeps)[:, None, None]

    if isinstance(model, SwapMarketModel):

        def swaps_from(first: int, deviation: Array, step: Array) -> Callable[[Array], Array]:
            periods, shift = accruals[first:].astype(method.dtype), model.shift.astype(method.dtype)
            return swap_drift(deviation, periods, shift, step, method.measure)

        start = model.swap_rates + model.shift
        states, _, _ = _walk(start, deviations, normals, swaps_from, method)
        forwards = implied_forwards(accruals, states - model.shift)
        fixings, compounded = forwards[np.arange(size), np.arange(size)], None
    else:
        offsets = (1 - accruals * model.shift).astype(method.dtype)

        def forwards_from(first: int, deviation: Array, step: Array) -> Callable[[Array], Array]:
            return forward_drift(deviation, offsets[first:], step, method.measure)

        start = accruals * (model.forwards[:size] + model.shift)
        forwards, fixings, compounded = (
            state * jnp.expand_dims(1 / accruals, range(1, state.ndim)) - model.shift
            for state in _walk(start, deviations, normals, forwards_from, method)
        )

    ahead = np.tri(size, dtype=bool)[:, :, None]
    bonds = _discounts(jnp.where(ahead, 1 + accruals[:, None, None] * forwards, 1.0))
    if method.measure == "spot":
        deflators = _discounts(1 + accruals[:, None] * fixings)
    else:
        deflators = bonds[-1, :1] / jnp.pad(bonds[-1], ((0, 1), (0, 0)), constant_values=1.0)
    return Paths(accruals, fixings, compounded, deflators, forwards, bonds)


def _walk(
    start: Array, deviations: Array, normals: Array, drift_of: Callable[..., Any], method: Settings
) -> tuple[Array, Array, Array]:
    """The state at each reset as `[rate, reset, path]`, and each rate at the start and at the
    end of its own period."""
    size, paths = start.size, normals.shape[-1]
    deviations = deviations.astype(method.dtype)
    normals = normals.reshape(size, method.substeps, -1, paths)
    state = jnp.broadcast_to(start.astype(method.dtype)[:, None], (size, paths))
    pieces = []
    # Half of the rates are dead on average. Each stage sheds some, and takes time to compile.
    stages = 1 if size <= 24 else 2 if size <= 32 else 4
    for first, last in itertools.pairwise(size * stage // stages for stage in range(stages + 1)):

        def period(
            state: Array, inputs: tuple[Array, ...], first: int = first
        ) -> tuple[Array, Any]:
            step, deviation, draws = inputs
            drift = drift_of(first, deviation, step)

            def substep(state: Array, draw: Array) -> tuple[Array, None]:
                return _advance(state, drift, deviation, draw, method.scheme), None

            if method.substeps == 1:
                after, _ = substep(state, draws[0])
            else:
                after, _ = jax.lax.scan(substep, state, draws)
            return after, (state, state[step], after[step])

        inputs = (jnp.arange(last - first), deviations[first:last, first:], normals[first:last])
        state, (states, opening, closing) = jax.lax.scan(period, state, inputs)
        state = state[last - first :]
        pieces.append((jnp.pad(states, ((0, 0), (first, 0), (0, 0))), opening, closing))
    states, opening, closing = (
        jnp.concatenate(parts).astype(jnp.float64) for parts in zip(*pieces, strict=True)
    )
    return states.swapaxes(0, 1), opening, closing


def _advance(
    state: Array, drift: Callable[[Array], Array], deviation: Array, draw: Array, scheme: str
) -> Array:
    """One log-Euler step, corrected for `pc` by half the change in drift across it."""
    opening = drift(state)
    ito = 0.5 * jnp.sum(deviation * deviation, axis=1, keepdims=True)
    state = state * jnp.exp(opening + deviation @ draw - ito)
    if scheme == "pc":
        state = state * _small_exp(0.5 * (drift(state) - opening))
    return jnp.where(state > _INFINITE, _INFINITE, state)


def _small_exp(x: Array) -> Array:
    """`exp(x)` within `|x|**5 / 110` for `|x| < 0.5`, and positive everywhere.

    The corrector's exponent is of the order of the cube of a step's deviation.
    """
    return 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24))))


def _discounts(growth: Array) -> Array:
    """1, then the running product of `1 / growth`. A loop is several times faster than cumprod."""

    def discount(price: Array, factor: Array) -> tuple[Array, Array]:
        return price / factor, price

    padded = jnp.concatenate([growth, jnp.ones_like(growth[:1])])
    return jax.lax.scan(discount, jnp.ones_like(growth[0]), padded)[1]
