"""Histories whose vols and correlation are known, simulated in NumPy."""

import numpy as np

from lmm_jax.history.curves import History


def weekdays(count, start="2001-01-01"):
    """Dates, and the ACT/365 years from each to the next."""
    dates = np.busday_offset(start, np.arange(count))
    return dates, np.diff(dates).astype(float) / 365


def lognormal_paths(steps, vols, correlation, seed):
    """Driftless lognormal martingales that start at 1, by day and rate."""
    draws = np.random.default_rng(seed).standard_normal((steps.size, vols.size))
    moves = draws @ np.linalg.cholesky(correlation).T * vols * np.sqrt(steps)[:, None]
    moves -= 0.5 * vols**2 * steps[:, None]
    return np.exp(np.vstack([np.zeros(vols.size), moves.cumsum(axis=0)]))


def flat_history(days, vol, *, seed=0, level=0.05, shift=0.0, normal=False):
    """Flat curves whose annual rate has the given vol: lognormal after `shift`, or normal.

    A slow pull towards `level` keeps the rate in range, and does not change its vol.
    """
    dates, steps = weekdays(days)
    shocks = np.random.default_rng(seed).standard_normal(steps.size) * vol * np.sqrt(steps)
    state = np.zeros(days)
    for day, (step, shock) in enumerate(zip(steps, shocks, strict=True)):
        state[day + 1] = state[day] * (1 - 0.2 * step) + shock
    rates = level + state if normal else (level + shift) * np.exp(state) - shift
    tenors = [0.5, 1, 2, 5, 10]
    return History(dates, tenors, np.repeat(np.log1p(rates)[:, None], len(tenors), axis=1))


def edited(history, edit):
    """A copy whose array of rates `edit` has changed in place."""
    rates = history.zero_rates.copy()
    edit(rates)
    return History(history.dates, history.tenors, rates)


def without(history, days):
    return History(
        np.delete(history.dates, days), history.tenors, np.delete(history.zero_rates, days, axis=0)
    )


def write_history(history, path):
    lines = ["date," + ",".join(f"{tenor * 12:g}M" for tenor in history.tenors)]
    for date, rates in zip(history.dates, history.zero_rates, strict=True):
        lines.append(f"{date}," + ",".join(f"{rate:.10f}" for rate in rates))
    path.write_text("\n".join(lines))
    return path
