import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import gompertz

from lmm_jax import InputError, SurvivalTable


def test_the_force_of_mortality_is_constant_between_ages():
    table = SurvivalTable([62, 60, 61], [720, 1000, 900])
    assert_allclose(
        table.probability(60, [60, 60.5, 61.25, 62]), [1, 0.9**0.5, 0.9 * 0.8**0.25, 0.72]
    )
    assert_allclose(table.probability(60.5, [61]), [0.9**0.5])


def test_gompertz_matches_scipy():
    law, ages = gompertz(np.exp(-85 / 9), scale=9), np.arange(66, 111)
    table = SurvivalTable.gompertz(modal_age=85, dispersion=9)
    assert_allclose(table.probability(65, ages), law.sf(ages) / law.sf(65), rtol=1e-11)


def test_only_a_table_that_dies_out_reaches_past_its_end():
    closed = SurvivalTable([60, 61, 62], [10, 5, 0])
    assert closed.probability(60, [61, 62, 90]).tolist() == [0.5, 0, 0]
    with pytest.raises(InputError, match="Nobody"):
        closed.probability(62, [63])
    for age, later in ((60, 62), (59, 60)):
        with pytest.raises(InputError, match="covers ages 60 to 61"):
            SurvivalTable([60, 61], [10, 5]).probability(age, [later])


@pytest.mark.parametrize(
    ("ages", "survivors"),
    [
        ([60], [1]),
        ([60, 60], [2, 1]),
        ([60, 61], [1, 2]),
        ([60, 61], [1, -1]),
        ([60, 61], [0, 0]),
        ([60, 61], [1, np.nan]),
        ([60, np.nan], [2, 1]),
    ],
)
def test_bad_tables(ages, survivors):
    with pytest.raises(InputError):
        SurvivalTable(ages, survivors)
