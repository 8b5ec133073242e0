import numpy as np
import pandas as pd
import pytest

from experiments import annuity_option


@pytest.mark.long
def test_weight_moves_the_risk_from_history_to_the_quotes(tmp_path, capsys):
    annuity_option.main(["--quick", "--out", str(tmp_path)])
    summary = pd.read_csv(tmp_path / "summary.csv", index_col=[0, 1])
    low, high = (summary.xs(weight, level="market_weight") for weight in (1.0, 100.0))
    assert np.all(high["rms_bp"] < low["rms_bp"])
    assert np.all(high["vega"] > low["vega"]) and np.all(high["historical"] < low["historical"])
    assert np.all(summary["std_error"].between(0, 0.02 * summary["price"], inclusive="neither"))
    assert np.all(summary[["vega_left", "delta_left"]] < 0.01)

    messages = pd.read_csv(tmp_path / "warnings.csv")
    exploding = messages[messages["warning"].str.contains("Rates explode")]
    assert list(exploding["shift"]) == [0.0, 0.0]
    assert "Rates explode" in capsys.readouterr().out
    hedge = pd.read_csv(tmp_path / "hedge.csv", index_col=0, header=[0, 1])
    assert hedge.index.str.contains("swaption").sum() == 5
    assert (tmp_path / "annuity-option.png").exists()
