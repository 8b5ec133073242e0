"""The drift of the forward rates, and a check for the explosion that it can cause.

The state is `accrual * (forward + shift)`, laid out `[rate, path]`.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lmm_jax.market.tenors import tenor_label
from lmm_jax.model.model import Model

MEASURES = ("spot", "terminal")
# Paths explode when more than this share of them has a fixing above this rate.
EXPLODED_SHARE, EXPLODED_RATE = 0.005, 1.0
EXPLOSION_REMEDY = (
    "Lognormal rates do this over long horizons at high vols. Calibrate with a larger --shift or "
    "a shorter --horizon."
)
# The rates are tried one at a time, so this is further out than the quantile of that share.
_TAIL_DEVIATIONS = 2.8


def forward_drift(deviations: Any, offsets: Any, step: Any, measure: str) -> Callable[[Any], Any]:
    """The drift of `log(state)` over one step, less its Itô term, as a function of the state.

    `deviations[rate, factor]` are the loadings times the root of the step's length, and
    `state + offsets` is `1 + accrual * forward`. Rate `step` is accruing: it enters no drift.
    Takes NumPy or JAX arrays.
    """
    rate = np.arange(deviations.shape[0])
    own, other = rate[:, None], rate[None, :]
    signs = 1 * (other <= own) if measure == "spot" else -1 * (other > own)
    weights = (deviations @ deviations.T) * (signs * (other > step)).astype(deviations.dtype)
    return lambda state: weights @ (state / (state + offsets[:, None]))


def explosion_warning(model: Model) -> str | None:
    """A warning if simulated rates are likely to explode, found without simulating."""
    resets, fixings = tail_fixings(model, _TAIL_DEVIATIONS)
    if not np.any(fixings > EXPLODED_RATE):
        return None
    return (
        f"Simulated rates are likely to explode: from about "
        f"{tenor_label(resets[fixings > EXPLODED_RATE].min())}, a few paths in a thousand or more "
        f"will fix above {EXPLODED_RATE:.0%}. {EXPLOSION_REMEDY}"
    )


def tail_fixings(model: Model, distance: float) -> tuple[np.ndarray, np.ndarray]:
    """Reset times of some rates, and each one's fixing on the path that most raises it among
    those `distance` standard deviations from the centre, under the spot measure."""
    times, forwards, shift, loadings = map(np.asarray, jax.tree.leaves(model))
    accruals, size = np.diff(times), forwards.size
    targets = np.unique(np.linspace(min(1, size - 1), size - 1, 32).round().astype(int))
    deviations = loadings * np.sqrt(accruals)[:, None, None]
    own = deviations[:, targets] * (np.arange(size)[:, None] < targets[None, :])[:, :, None]
    # Early shocks feed the drift for longer, so the worst path may favour them.
    left = np.maximum(1 - np.arange(size)[:, None] / np.maximum(targets, 1)[None, :], 0.0)
    shocks = np.concatenate([own * (1 + tilt * left[:, :, None]) for tilt in (0, 1, 3)], axis=1)
    shocks *= distance / np.sqrt(np.sum(shocks**2, axis=(0, 2), keepdims=True) + 1e-300)
    columns = np.tile(targets, 3)
    state = np.repeat((accruals * (forwards + shift))[:, None], columns.size, axis=1)
    for step in range(size - 1):
        alive = deviations[step, step + 1 :]
        drift = forward_drift(alive, 1 - accruals[step + 1 :] * shift, -1, "spot")
        before = state[step + 1 :]
        noise = alive @ shocks[step].T - 0.5 * np.sum(alive**2, axis=1, keepdims=True)
        with np.errstate(over="ignore"):
            guess = np.minimum(before * np.exp(drift(before) + noise), 1e18)
            mean_drift = 0.5 * (drift(before) + drift(guess))
            state[step + 1 :] = np.minimum(before * np.exp(mean_drift + noise), 1e18)
    return times[columns], state[columns, np.arange(columns.size)] / accruals[columns] - shift
