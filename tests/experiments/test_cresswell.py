import numpy as np
import pandas as pd
import pytest

from experiments import (
    cresswell_calibration,
    cresswell_hedging,
    cresswell_market,
    cresswell_simulated,
    out_of_sample,
)

pytestmark = pytest.mark.long


def run(experiment, folder, figures):
    experiment.main(["--quick", "--out", str(folder)])
    assert len(list(folder.glob("*.png"))) == figures
    return {path.stem: pd.read_csv(path, index_col=0) for path in folder.glob("*.csv")}


def test_hedging(tmp_path):
    tables = run(cresswell_hedging, tmp_path, 1)
    assert tables["caplets"]["premium"].round(2).tolist() == [1521.18, 854.67]
    # Recomputed independently from the paper's parameters, with 274 rebalancings.
    for name, expected in (("table-2.1", [134, 138]), ("table-2.2", [60, 61])):
        row = tables[name].iloc[-1]
        np.testing.assert_allclose(row[["modified", "traditional"]], expected, rtol=0.05)
        assert row["modified"] < row["traditional"]


def test_simulated(tmp_path):
    table = run(cresswell_simulated, tmp_path, 1)["vasicek-caplet"]
    windows = table.drop("independent paths")
    # Pooling relative strikes over many levels of rates bends the low wing down.
    for _, rows in windows.groupby("method"):
        assert np.polyfit(rows["offset"], rows["pooled"], 1)[0] < 0
        assert np.all(np.diff(rows["pooled"][rows["offset"] >= 0]) < 0)
    money = windows[windows["label"] == "ATM"]
    assert np.ptp(money["pooled"]) < 3 * money["std_error"].max()
    # The closed-form Black vol of this caplet is 25.97%.
    paths = table.loc["independent paths"]
    assert paths["mean"] == pytest.approx(0.2597, abs=3.5 * paths["std_error"])


def test_market(tmp_path):
    table = run(cresswell_market, tmp_path, 3)["breakeven"]
    money = table[table["label"] == "ATM"].set_index("stretch")
    assert money["windows"].is_monotonic_decreasing and len(money) == 3
    # The world's short rate has a normal vol of 1.1%.
    np.testing.assert_allclose(money["pooled"] * money["strike"], 0.0105, rtol=0.25)


def test_calibration(tmp_path):
    tables = run(cresswell_calibration, tmp_path, 1)
    assert np.all(tables["caplets"]["percentile 95"] > tables["caplets"]["mean"])
    assert tables["table-5.3"].loc["mean", "error (%)"] < 3
    assert tables["correlation-mean"].iloc[0, 1] > 0.8


def test_out_of_sample(tmp_path):
    table = run(out_of_sample, tmp_path, 1)["pnl"].set_index("estimate")
    assert table.loc["hindsight", "mean"] == pytest.approx(0, abs=1e-8)
    assert table.sort_values("vol")["mean"].is_monotonic_increasing
    assert table.loc["historical", "vol"] == pytest.approx(
        table.loc["break-even mean", "vol"], rel=0.1
    )
