import numpy as np
import pytest

from lmm_jax import Curve, InputError, Market, Quotes


def test_a_matrix_is_sorted_with_its_weights_and_keeps_its_gaps():
    quotes = Quotes.swaptions(
        [5, 1], [10, 2], [[0.1, None], [0.3, 0.4]], vol_type="black", weights=[[1, 2], [3, 4]]
    )
    assert quotes.labels == ["1Y×2Y", "1Y×10Y", "5Y×10Y"]
    assert (quotes.vols.tolist(), quotes.weights.tolist()) == ([0.4, 0.3, 0.1], [4, 3, 1])
    np.testing.assert_array_equal(quotes.to_frame(), [[0.4, 0.3], [np.nan, 0.1]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"vols": [0.2, 0]}, "2Y caplet.*positive"),
        ({"vols": [0.2, 20]}, "2Y caplet.*unit"),
        ({"vol_type": "normal"}, "1Y caplet.*vol type"),
        ({"expiries": [1, 1]}, "twice"),
        ({"expiries": [0, 1]}, "above 0"),
        ({"expiries": [1, 2, 3]}, "one expiry"),
        ({"weights": [1, -1]}, "weight"),
        ({"strikes": 4}, "strike"),
    ],
)
def test_bad_quotes(changes, message):
    with pytest.raises(InputError, match=message):
        Quotes.caplets(**{"expiries": [1, 2], "vols": [0.2, 0.2], "vol_type": "black"} | changes)


def test_a_market_needs_quotes_of_the_right_kind():
    curve, caps = Curve([5], [0.03]), Quotes.caps([2], [0.2], vol_type="black")
    assert Market(curve, caps=caps).quotes == (caps,)
    with pytest.raises(InputError, match="no quotes"):
        Market(curve)
    with pytest.raises(InputError, match="must be swaption quotes"):
        Market(curve, swaptions=caps)
