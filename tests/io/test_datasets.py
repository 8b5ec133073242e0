import subprocess
import sys

import pytest
from numpy.testing import assert_array_equal

import lmm_jax as lmm
from tests.support import PUBLISHED


@pytest.mark.parametrize("name", ["eur-2005", "eur-2007", "zar-2014"])
def test_a_data_set_holds_its_papers_tables(name):
    market, folder = lmm.load_dataset(name), PUBLISHED / name
    assert market.name.startswith(name)
    assert_array_equal(market.curve.zero_rates, lmm.read_curve(folder / "curve.csv").zero_rates)
    for slot in ("swaptions", "caplets", "historical_vols"):
        path, quotes = folder / f"{slot.replace('_', '-')}.csv", getattr(market, slot)
        assert path.exists() == (quotes is not None)
        if quotes is not None:
            read = lmm.read_caplets if slot == "caplets" else lmm.read_swaptions
            printed = read(path, vol_type="black")
            assert (quotes.labels, quotes.vols.tolist()) == (printed.labels, printed.vols.tolist())


def test_weights_and_caveats():
    assert set(lmm.load_dataset("eur-2005").caplets.weights) == {0}
    assert set(lmm.load_dataset("eur-2007").caplets.weights) == {1}
    assert "illustrative" in lmm.load_dataset("zar-2014").name
    with pytest.raises(lmm.InputError, match="eur-2005, eur-2007, zar-2014"):
        lmm.load_dataset("../eur-2005")


@pytest.mark.slow
def test_loading_does_not_import_pandas():
    code = "import sys, lmm_jax; lmm_jax.load_dataset('eur-2005'); print('pandas' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
