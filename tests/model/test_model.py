import jax
import numpy as np
import pytest

import lmm_jax as lmm
from lmm_jax.model.model import with_accrual_loadings

TIMES = np.array([0.0, 0.5, 1.5, 2.0, 3.0])
FORWARDS = np.array([0.01, -0.005, 0.03, 0.04])
LOADINGS = np.random.default_rng(1).uniform(-0.1, 0.2, (4, 4, 2)) * np.tri(4).T[:, :, None]
MODEL = lmm.Model(TIMES, FORWARDS, 0.02, LOADINGS)


def covariance(i, j, first, last):
    """Of two term rates over some steps, by the obvious loop."""
    steps = range(first, min(last, i, j))
    return sum((TIMES[s + 1] - TIMES[s]) * LOADINGS[s, i] @ LOADINGS[s, j] for s in steps)


def test_term_structure_is_the_rms_of_the_volatility_that_is_left():
    found = np.asarray(MODEL.term_structure)
    for step, rate in np.ndindex(4, 4):
        if rate <= step:
            assert np.isnan(found[step, rate])
        else:
            left = covariance(rate, rate, step, rate) / (TIMES[rate] - TIMES[step])
            assert found[step, rate] == pytest.approx(np.sqrt(left), rel=1e-12)


def test_correlations_match_the_obvious_loop():
    def expected(first, last):
        variances = covariance(2, 2, first, last) * covariance(3, 3, first, last)
        return covariance(2, 3, first, last) / np.sqrt(variances)

    assert np.asarray(MODEL.terminal_correlation(1.5))[2, 3] == pytest.approx(expected(0, 2))
    second_step = np.asarray(MODEL.correlation(1))
    assert second_step[2, 3] == pytest.approx(expected(1, 2))
    assert np.isnan(second_step[1]).all()


def test_the_accrual_period_has_a_third_of_the_last_variance():
    full = np.asarray(jax.jit(with_accrual_loadings)(LOADINGS + np.tri(4)[:, :, None]))
    np.testing.assert_allclose(full[2, 2], LOADINGS[1, 2] / np.sqrt(3))
    np.testing.assert_allclose(full[0, 0], LOADINGS[0, 1] / np.sqrt(3))
    assert not full[2, :2].any()


def test_a_model_is_a_frozen_pytree_of_four_fields():
    assert [leaf.shape for leaf in jax.tree.leaves(MODEL)] == [(5,), (4,), (), (4, 4, 2)]
    with pytest.raises(AttributeError):
        MODEL.shift = 0.0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shift": 0.0}, "from 6M to 18M is -0.5000%.*--shift above 0.0050"),
        ({"shift": 1.5}, "negative bond prices"),
        ({"times": TIMES + 1}, "increase from 0"),
        ({"forwards": FORWARDS[1:]}, "shapes"),
        ({"forwards": FORWARDS * np.nan}, "not a finite number"),
        ({"loadings": LOADINGS.transpose(1, 0, 2)}, r"loadings\[1, 0\] is not zero"),
        ({"loadings": "flat"}, "must be numbers"),
    ],
)
def test_a_bad_model_is_refused(change, message):
    fields = {"times": TIMES, "forwards": FORWARDS, "shift": 0.02, "loadings": LOADINGS}
    with pytest.raises(lmm.InputError, match=message):
        lmm.Model(**fields | change)
