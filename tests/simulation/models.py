"""Models for the engine's tests. Tests share shapes, so that they share compiled code."""

import numpy as np

from lmm_jax.model.model import Model


def flat_model(rates=6, factors=2, *, period=1.0, level=0.05, slope=0.0, vol=0.2, shift=0.0):
    """One vol for every rate, and the correlation 0.5 + 0.5 exp(-0.2 |dT|) cut to `factors`."""
    times = period * np.arange(rates + 1)
    resets = times[:-1]
    values, vectors = np.linalg.eigh(0.5 + 0.5 * np.exp(-0.2 * abs(resets[:, None] - resets)))
    root = (vectors * np.sqrt(values))[:, ::-1][:, :factors]
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    alive = np.triu(np.ones((rates, rates)), 1) + np.eye(rates) / np.sqrt(3)
    return Model(times, level + slope * resets, shift, vol * alive[:, :, None] * root)


PLAIN = flat_model(level=0.04, slope=0.003)
SHIFTED = flat_model(level=-0.01, slope=0.004, vol=0.03, shift=0.5)


def black(forward, strike, deviation, sign=1):
    """Black's formula through SciPy."""
    from scipy.special import ndtr

    upper = np.log(forward / strike) / deviation + deviation / 2
    return sign * (forward * ndtr(sign * upper) - strike * ndtr(sign * (upper - deviation)))


def curve_of(model):
    """Discount factors by NumPy."""
    return np.append(1, np.cumprod(1 / (1 + np.diff(model.times) * np.asarray(model.forwards))))
