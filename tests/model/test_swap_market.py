import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lmm_jax as lmm
from lmm_jax.model.swap_market import swap_drift
from tests.simulation.models import PLAIN, black, curve_of, flat_model

MODEL = flat_model(level=0.01, slope=0.005, vol=0.25, shift=0.02)


@pytest.fixture(scope="module")
def swaps():
    return lmm.SwapMarketModel.from_model(MODEL)


def test_swap_rates_are_par_rates(swaps):
    bonds = curve_of(MODEL)
    expected = [(bonds[j] - bonds[-1]) / bonds[j + 1 :].sum() for j in range(6)]
    np.testing.assert_allclose(swaps.swap_rates, expected, rtol=1e-13)


def test_the_map_goes_both_ways(swaps):
    back = swaps.to_model()
    np.testing.assert_allclose(back.forwards, MODEL.forwards, atol=1e-15)
    term = np.triu(np.ones((6, 6), bool), 1)
    np.testing.assert_allclose(np.array(back.loadings)[term], np.array(MODEL.loadings)[term])


@pytest.mark.parametrize("measure", ["spot", "terminal"])
def test_the_drift_is_the_covariance_with_the_deflated_annuity(swaps, measure):
    accruals, step = np.array([1.0, 0.5, 0.5, 1.0, 0.25, 1.0]), 1
    deviations, state = np.array(swaps.loadings)[step], np.array(swaps.swap_rates) + 0.02

    def log_annuities(log_state):
        bonds, annuities = [1.0], [0.0]
        for j in reversed(range(6)):
            annuities.insert(0, annuities[0] + accruals[j] * bonds[0])
            bonds.insert(0, 1 + (jnp.exp(log_state[j]) - 0.02) * annuities[0])
        return jnp.log(jnp.array(annuities[:-1]) / bonds[step + 1 if measure == "spot" else -1])

    exposures = np.array(jax.jit(jax.jacfwd(log_annuities))(np.log(state)))
    found = jax.jit(lambda x: swap_drift(deviations, accruals, 0.02, step, measure)(x))
    expected = -np.sum(deviations * (exposures @ deviations), axis=1)
    np.testing.assert_allclose(np.ravel(found(state[:, None])), expected, atol=1e-15)


@pytest.mark.parametrize("measure", ["spot", pytest.param("terminal", marks=pytest.mark.slow)])
def test_simulation_gives_the_curve_and_black_for_coterminal_swaptions(swaps, measure):
    bonds, rates = curve_of(MODEL), np.array(swaps.swap_rates)
    deviations = np.sqrt(np.sum(np.array(swaps.loadings) ** 2, axis=(0, 2)))
    book = [lmm.Bond(tenor=t) for t in range(2, 7)]
    book += [lmm.Swaption(start=j, tenor=6 - j, strike=0.03) for j in range(1, 6)]
    expected = [
        bonds[j + 1 :].sum() * black(rates[j] + 0.02, 0.05, deviations[j]) for j in range(1, 6)
    ]
    expected = np.append(bonds[2:], expected)
    table = lmm.price(swaps, book, engine="mc", measure=measure, paths=2**14).table
    assert np.all(abs(table["price"] - expected) < 4 * table["std_error"] + 1e-14)
    assert table["std_error"].max() < 1e-4
    np.testing.assert_allclose(lmm.price(swaps, book).table["price"], expected, rtol=1e-12)


def test_compounded_rates_are_refused(swaps):
    with pytest.raises(lmm.InputError, match="cap 1Y×2Y: A swap market model has no compounded"):
        lmm.price(swaps, lmm.Cap(start=1, tenor=2, rate="compounded"))
    with pytest.raises(lmm.InputError, match="no compounded"):
        lmm.price(swaps, lmm.Payoff(lambda path: path.compounded[1]))


def test_a_swap_that_has_started_cannot_move():
    with pytest.raises(lmm.InputError, match=r"loadings\[0, 0\] is not zero"):
        lmm.SwapMarketModel(*jax.tree.leaves(PLAIN))
