import numpy as np
import pandas as pd
import pytest

from experiments import solvers


@pytest.mark.long
def test_the_comparison_supports_the_default(tmp_path):
    solvers.main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "solvers.csv", index_col=[0, 1])
    correlation = table.loc["correlation"]
    assert len(correlation) == 4 and (tmp_path / "solvers.png").exists()
    np.testing.assert_allclose(correlation["error"].drop("adam"), correlation["error"].min(), 1e-3)
    assert correlation["evaluations"].idxmin() == "lm"
    assert np.all(table.xs("lm", level="optimizer")["success"] > 0)
