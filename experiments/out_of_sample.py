"""The out-of-sample test that Moodliyar (2016) recommends.

Vols are estimated on the first part of a history. At-the-money swaptions are then sold at those
vols, and hedged at them, through the second part. A good estimate leaves a mean P&L near zero.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import lmm_jax as lmm
from experiments.common import Output, parser
from experiments.cresswell_inputs import add_history, read_history
from lmm_jax.history.daily import as_date

CELLS = ((1, 5), (1, 10), (5, 5))
STEP = 5


def estimates(history: Any, option: dict[str, Any], end: np.datetime64) -> dict[str, float]:
    historical = lmm.estimate_history(
        history, end=end, **{name: option[name] for name in ("vol_type", "shift")}
    )
    result = lmm.breakeven(history, end=end, **option)
    return {
        "historical": historical.vols.to_frame().loc[option["expiry"], option["tenor"]],
        "break-even mean": result.summary["mean"]["ATM"],
        "break-even pooled": result.summary["pooled"]["ATM"],
        "break-even 95th": result.percentiles[95]["ATM"],
    }


def main(arguments: Sequence[str] | None = None) -> None:
    made = add_history(parser(__file__, __doc__))
    made.add_argument("--split", help="The last day of estimation. Default: the middle.")
    options = made.parse_args(arguments)
    output = Output(options.out)
    history, terms = read_history(options, 12 if options.quick else 40)
    split = as_date("--split", options.split or history.dates[history.dates.size // 2])
    cells = CELLS[: 1 if options.quick else None]

    figure = Figure(figsize=(5 * len(cells), 4), layout="constrained")
    rows = {}
    for (expiry, tenor), axes in zip(
        cells, figure.subplots(1, len(cells), squeeze=False)[0], strict=True
    ):
        option = {"product": "swaption", "expiry": expiry, "tenor": tenor, "step": STEP, **terms}
        later = lmm.breakeven(history, start=split, **option)
        vols = estimates(history, option, split) | {"hindsight": later.summary["pooled"]["ATM"]}
        separate = later.independent_windows
        for name, vol in vols.items():
            table = lmm.hedge_pnl(history, start=split, vol=float(vol), **option).dropna()
            pnl = 1e4 * table["pnl"]
            rows[later.label.split()[0], name] = {
                "vol": vol,
                "premium": 1e4 * table["premium"].mean(),
                "mean": pnl.mean(),
                "std_error": pnl.std() / np.sqrt(separate - 1) if separate >= 2 else np.nan,
                "deviation": pnl.std(),
                "worst": pnl.min(),
                "losing share": (pnl < 0).mean(),
            }
            axes.plot(pnl.index, pnl, label=name, linewidth=1)
        axes.axhline(0, color="0.5", linewidth=0.5)
        axes.set(title=later.label, xlabel="Day of sale", ylabel="P&L (bp of notional)")
        axes.legend(fontsize="small")
    title = (
        f"Estimated from {history.dates[0]} to {split}, and hedged from then to "
        f"{history.dates[-1]}. Premium and P&L are in bp of notional."
    )
    output.table("pnl", title, pd.DataFrame(rows).T.rename_axis(["swaption", "estimate"]))
    output.figure("pnl", figure)


if __name__ == "__main__":
    main()
