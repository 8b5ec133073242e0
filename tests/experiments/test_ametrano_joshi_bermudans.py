import pandas as pd
import pytest

from experiments import ametrano_joshi_bermudans


@pytest.mark.long
def test_the_bounds_match_table_12(tmp_path):
    ametrano_joshi_bermudans.main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "tables-10-13.csv")
    assert list(table["model"]) == ["lmm", "smm"] and (tmp_path / "bounds.png").exists()
    assert (table["lower"] - table["paper_lower"]).abs().max() < 0.0003
    assert table["gap"].between(0, table["paper_gap"] + 0.0001).all()
