import pytest

from lmm_jax import InputError
from lmm_jax.market.tenors import grid_index, parse_tenor, payment_dates, tenor_label


@pytest.mark.parametrize(
    ("text", "years"),
    {
        **dict.fromkeys(("1Y", "1Yr", " 1 Year ", "1-year", "12m", "365D", "1", 1), 1),
        **{"18MO": 1.5, "1WK": 7 / 365, "1Y3M": 1.25, "0.25y": 0.25, "1/12": 1 / 12},
    }.items(),
)
def test_tenors_as_people_write_them(text, years):
    assert parse_tenor(text) == pytest.approx(years, rel=1e-15)


@pytest.mark.parametrize("text", ["", "Y", "-1Y", "5Y5Y", "3M1Y", "1x5", "1/0", "nan", "201Y"])
def test_what_is_not_a_tenor(text):
    with pytest.raises(InputError):
        parse_tenor(text)


def test_labels():
    assert [tenor_label(years) for years in (5, 1.5, 0.0833, 0.3)] == ["5Y", "18M", "1M", "0.3Y"]


def test_grid_dates_match_within_rounding():
    assert [grid_index([0, 1 / 12, 1], time) for time in (0.0833, 0.08, 1)] == [1, None, 2]


def test_a_short_period_comes_first():
    assert payment_dates(1, 3.5, 1).tolist() == [1.5, 2.5, 3.5]
    assert payment_dates(0, 1, 2).tolist() == [0.5, 1]
    assert payment_dates(0, 0.25, 1).tolist() == [0.25]
