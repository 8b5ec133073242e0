import numpy as np
import pandas as pd
import pytest

from experiments import moodliyar_approximations, moodliyar_calibration, moodliyar_correlation

pytestmark = pytest.mark.long


def run(experiment, folder, figures):
    experiment.main(["--quick", "--out", str(folder)])
    assert len(list(folder.glob("*.png"))) == figures
    return {path.stem: pd.read_csv(path, index_col=0) for path in folder.glob("*.csv")}


def test_correlation(tmp_path):
    tables = run(moodliyar_correlation, tmp_path, 1)
    assert tables["fits"]["converged"].all()
    assert tables["fits"]["rms_error"].max() < 0.02
    # The history is simulated from these, so they come back within sampling error.
    fitted = tables["table-3.1"].loc["rebonato", "ours"]
    assert np.all(np.abs(fitted - [0.1135, 0.09595, 0.0223]) < [0.08, 0.02, 0.01])
    first = tables["table-3.2"].loc[1]
    assert first["history"] == pytest.approx(first["Table 3.1, decay / 10"], abs=4)
    assert first["Table 3.1"] < 25 < 80 < first["paper"]


def test_approximations(tmp_path):
    tables = run(moodliyar_approximations, tmp_path, 1)
    flat, sloped = tables["flat"], tables["sloped"]
    np.testing.assert_allclose(flat["exact"], flat["rebonato"], rtol=1e-12)
    assert np.abs(sloped["exact"] - sloped["rebonato"]).max() > 0.1
    for table in (flat, sloped):
        allowed = 0.01 * table["default"] + 4 * table["default std_error"]
        assert np.all(table["exact - default"].abs() < allowed)


def test_calibration(tmp_path):
    tables = run(moodliyar_calibration, tmp_path, 2)
    errors = tables["smoothing"]
    np.testing.assert_allclose(errors["paper"], [0.040, 0.051, 0.083], atol=5e-4)
    assert np.all(errors["ours"] < errors["paper"] / 3)
    outcomes = tables["cascade-outcomes"]["outcome"]
    assert "3Y×1Y" in outcomes["printed"] and "imaginary" in outcomes["printed"]
    assert outcomes["decay / 10"].startswith("Positive")
    down, base, up = (tables[f"table-3.{n}"]["fit 1"] for n in (9, 7, 8))
    assert down.min() > 0 and down.mean() < base.mean() < up.mean()
    assert tables["repricing"].abs().to_numpy().max() < 1.2
    missing = tables["table-3.10"].filter(like="ours").to_numpy()
    assert np.all(np.diag(missing)[:4] > tables["table-3.6"]["ours weight_10"].to_numpy()[:4])
