import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

import lmm_jax as lmm
from lmm_jax.errors import InputError
from tests.history.synthetic import edited, lognormal_paths, weekdays, without
from tests.support import SHARED, needs_shared

VOLS = np.array([0.25, 0.22, 0.2, 0.18, 0.16, 0.15])
CORRELATION = 0.3 + 0.7 * np.exp(-0.3 * np.abs(np.subtract.outer(np.arange(6), np.arange(6))))
TENORS = np.arange(1.0, 7.0)
DAYS = 1000


@pytest.fixture(scope="module")
def forwards():
    return 0.05 * lognormal_paths(weekdays(DAYS)[1], VOLS, CORRELATION, seed=1)


@pytest.fixture(scope="module")
def history(forwards):
    return lmm.History(weekdays(DAYS)[0], TENORS, np.log1p(forwards).cumsum(axis=1) / TENORS)


def assert_recovers(estimate, returns):
    """Within 3.5 standard errors of the model: 1/√2n for a vol, 1/√n for Fisher's transform."""
    found = estimate.vols.to_frame()[1.0].to_numpy()
    # Weekend returns have three times the variance, which widens both errors by about 1.15.
    np.testing.assert_allclose(found, VOLS[1:], rtol=3.5 * 1.15 / np.sqrt(2 * returns))
    pairs = np.triu_indices(5, 1)
    errors = np.arctanh(estimate.correlation.to_numpy()[pairs]) - np.arctanh(
        CORRELATION[1:, 1:][pairs]
    )
    assert np.abs(errors).max() < 3.5 * 1.15 / np.sqrt(returns)


def test_rolling_gives_back_the_model(history):
    estimate = lmm.estimate_history(history)
    assert_recovers(estimate, DAYS)
    assert estimate.correlation.index.tolist() == [1, 2, 3, 4, 5]
    assert estimate.warnings == ()
    expected = 1.15 * VOLS[1:] / np.sqrt(2 * DAYS)
    np.testing.assert_allclose(estimate.std_errors[1.0], expected, rtol=0.25)


def test_anchored_gives_back_forwards_with_fixed_maturities():
    dates, steps = weekdays(260)
    growth = np.log1p(0.05 * lognormal_paths(steps, VOLS, CORRELATION, seed=2)).cumsum(axis=1)
    tenors, ages = np.arange(1, 73) / 12, np.append(0, steps.cumsum())
    rates = [
        np.diff(np.interp(age + np.append(0, tenors), np.arange(7), np.append(0, row))).cumsum()
        for age, row in zip(ages, growth, strict=True)
    ]
    history = lmm.History(dates, tenors, np.array(rates) / tenors)
    # The last rate ends where the simulated curve does, so its later neighbours are flat.
    assert_recovers(
        lmm.estimate_history(history, estimator="anchored", interpolation="log-linear"), 260
    )


@pytest.mark.parametrize("estimator", ["rolling", "anchored"])
@pytest.mark.parametrize(("vol_type", "shift"), [(None, 0.0), (None, 0.02), ("normal", 0.0)])
def test_vol_matches_a_loop_over_scipy_splines(history, estimator, vol_type, shift):
    times = (history.dates - history.dates[0]).astype(float) / 365
    growth = np.pad(history.zero_rates * TENORS, ((0, 0), (1, 0)))
    splines = PchipInterpolator(np.append(0, TENORS), growth, axis=1)

    def swap_rate(day, expiry):
        cubics = splines.c[..., day]
        bonds = np.exp(-splines.construct_fast(cubics, splines.x)(expiry + np.arange(4)))
        return (bonds[0] - bonds[-1]) / bonds[1:].sum()

    returns, years = [], 0.0
    for day, step in enumerate(np.diff(times)):
        expiry = 2 - (times[day] if estimator == "anchored" else 0)
        if expiry - step > -1e-9:
            old, new = swap_rate(day, expiry), swap_rate(day + 1, max(expiry - step, 0))
            returns.append(new - old if vol_type else np.log((new + shift) / (old + shift)))
            years += step
    estimate = lmm.estimate_history(history, estimator=estimator, vol_type=vol_type, shift=shift)
    expected = np.std(returns, ddof=1) * np.sqrt(len(returns) / years)
    assert estimate.vols.to_frame().loc[2, 3] == pytest.approx(expected, rel=1e-9)
    assert estimate.vols.vol_type == (vol_type or ("shifted-black" if shift else "black"))


def test_components_rebuild_the_correlation(history):
    estimate = lmm.estimate_history(history)
    vectors, shares = estimate.components.to_numpy(), estimate.explained_variance
    np.testing.assert_allclose(5 * vectors * shares @ vectors.T, estimate.correlation, atol=1e-12)
    assert np.all(np.diff(shares) < 0) and np.all(vectors[:, 0] > 0)


def test_a_tenor_that_starts_late_is_not_extrapolated(history):
    late = lmm.estimate_history(edited(history, lambda rates: rates[:600, 4:].fill(np.nan)))
    recent = lmm.estimate_history(history, start=history.dates[600])
    assert late.vols.to_frame().loc[5, 1] == pytest.approx(recent.vols.to_frame().loc[5, 1])
    assert "5Y (600), 6Y (600)" in late.warnings[0]


def test_a_tenor_that_comes_and_goes_makes_no_false_moves(history):
    flickering = lmm.estimate_history(edited(history, lambda rates: rates[::2, 2].fill(np.nan)))
    absent = lmm.estimate_history(edited(history, lambda rates: rates[:, 2].fill(np.nan)))
    np.testing.assert_allclose(flickering.vols.vols, absent.vols.vols, rtol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_the_correlation_is_valid_whatever_is_missing(history, seed):
    def shorten(rates):
        reach = np.random.default_rng(seed).choice([3, 4, 5, 6], DAYS, p=[0.5, 0.3, 0.1, 0.1])
        rates[np.arange(6)[None, :] >= np.repeat(reach[:125], 8)[:, None]] = np.nan

    matrix = lmm.estimate_history(edited(history, shorten)).correlation.to_numpy()
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12
    np.testing.assert_allclose(np.diag(matrix), 1)


def test_inconsistent_pairs_are_repaired_and_reported(forwards):
    # The first two rates are opposed while the later ones are missing, and then all move as one.
    common = forwards[:, :1] / forwards[800, 0]
    rates = 0.05 * np.repeat(common, 6, axis=1)
    rates[:800, 2] = 0.05 / common[:800, 0]
    zero_rates = np.log1p(rates).cumsum(axis=1) / TENORS
    zero_rates[:800, 3:] = np.nan
    estimate = lmm.estimate_history(lmm.History(weekdays(DAYS)[0], TENORS, zero_rates))
    assert np.linalg.eigvalsh(estimate.correlation)[0] > -1e-12
    assert "nearest valid" in estimate.warnings[-1]


def test_stale_days_and_outliers_are_reported(history):
    def spoil(rates):
        rates[100] = rates[99]
        rates[300, 1] += 0.01

    spoilt = edited(history, spoil)
    kept, dropped = (lmm.estimate_history(spoilt, drop_outliers=drop) for drop in (False, True))
    assert kept.stale_days.tolist() == [history.dates[100]]
    assert kept.outliers["date"].tolist() == list(history.dates[300:302])
    assert kept.outliers["tenor"].tolist() == [2, 2]
    assert kept.vols.vols[0] > 1.4 * VOLS[1]
    assert_recovers(dropped, DAYS)
    assert "They are kept" in kept.warnings[1] and "left out" in dropped.warnings[1]


def test_the_return_across_a_gap_is_left_out(history):
    estimate = lmm.estimate_history(without(history, np.arange(400, 800)))
    assert estimate.gaps["days"].tolist() == [563]
    assert estimate.returns == 598
    assert_recovers(estimate, 598)


def test_negative_rates_name_the_shift(history, forwards):
    lowered = lmm.History(history.dates, TENORS, history.zero_rates - 0.05)
    with pytest.raises(InputError, match="shift must be above") as error:
        lmm.estimate_history(lowered)
    needed = float(str(error.value).split("above ")[1][:6])
    assert lmm.estimate_history(lowered, shift=needed + 0.001).vols.vol_type == "shifted-black"
    with pytest.raises(InputError, match="no log return"):
        lmm.estimate_history(lowered, shift=needed - 0.0002)


def test_cells_and_a_horizon_past_the_curves_are_reported(history):
    estimate = lmm.estimate_history(history, horizon=30, expiries=[1, 5], tenors=[1, 5])
    assert estimate.vols.labels == ["1Y×1Y", "1Y×5Y", "5Y×1Y"]
    assert "out to 6Y only" in estimate.warnings[0] and "5Y×5Y" in estimate.warnings[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "2030-01-01"}, "It runs from 2001-01-01"),
        ({"end": "01/02/2003"}, "Write a date like"),
        ({"estimator": "fixed"}, "rolling, anchored"),
        ({"vol_type": "normal", "shift": 0.01}, "have no shift"),
        ({"vol_type": "shifted-black"}, "give --shift"),
        ({"expiries": [-1]}, "One of the expiries"),
    ],
)
def test_bad_options(history, options, message):
    with pytest.raises(InputError, match=message):
        lmm.estimate_history(history, **options)


@needs_shared
def test_south_african_vols():
    # Recomputed independently, with a monotone cubic in rate times time and 252 days a year.
    history = lmm.read_history(SHARED / "histories" / "zar-2014.csv")
    vols = lmm.estimate_history(history, days_per_year=252).vols.to_frame()
    found = [vols.loc[1, 5], vols.loc[5, 5], vols.loc[10, 10]]
    np.testing.assert_allclose(found, [0.150, 0.127, 0.130], atol=5e-4)
