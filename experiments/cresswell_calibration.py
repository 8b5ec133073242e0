"""Cresswell (2019), chapter 5: the model bootstrapped from break-even caplets and swaptions.

The paper's exchange data is not public, so this runs on your history or on a simulated one, and
its Table 5.3 is only for comparison. It has 40 quarterly rates: `--rates 40 --frequency 4`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import lmm_jax as lmm
from experiments.common import Output, parser
from experiments.cresswell_inputs import add_history, read_history

STATISTICS: dict[str, Any] = {"mean": "mean", "percentile 95": 95}
PRINTED_ERRORS = {"mean": 3.8036, "percentile 95": 9.6329}


def last_curve(history: Any) -> Any:
    known = ~np.isnan(history.zero_rates[-1])
    rates = history.zero_rates[-1, known]
    return lmm.Curve(history.tenors[known], rates, interpolation="monotone-cubic")


def goodness(fit: Any) -> dict[str, Any]:
    swaptions = fit.residuals.query("kind == 'swaption'")
    return {
        "error (%)": 100 * (swaptions["model"] / swaptions["market"] - 1).abs().mean(),
        "swaptions": len(swaptions),
        "held to a valid correlation": int(np.sum(fit.details["bounded"])),
        "decreases along rows": bool(fit.details["decreases_along_rows"]),
        "increases along sub-diagonals": bool(fit.details["increases_along_subdiagonals"]),
    }


def main(arguments: Sequence[str] | None = None) -> None:
    made = add_history(parser(__file__, __doc__))
    made.add_argument("--rates", type=int, help="Forward rates that move. Default: 10.")
    made.add_argument("--frequency", type=int, default=1, help="Rates a year.")
    made.add_argument("--step", type=int, default=5, help="Days between the starts of windows.")
    options = made.parse_args(arguments)
    output = Output(options.out)
    history, terms = read_history(options, 8 if options.quick else 30)
    rates, frequency = options.rates or (2 if options.quick else 10), options.frequency
    resets = np.arange(1, rates + 1) / frequency
    grid = {
        "frequency": frequency,
        "fixed_frequency": frequency,
        "horizon": (rates + 1) / frequency,
    }

    figure = Figure(figsize=(14, 4), layout="constrained")
    curve_axes, *matrix_axes = figure.subplots(1, 3)
    rows, caplets = {}, {}
    for (name, statistic), axes in zip(STATISTICS.items(), matrix_axes, strict=True):
        vols = lmm.breakeven_vols(
            history,
            expiries=resets,
            tenors=resets,
            statistic=statistic,
            step=options.step,
            **grid,
            **terms,
        )
        caplets[name] = vols.caplets.to_frame()["vol"]
        curve_axes.plot(caplets[name], "o-", label=name)
        market = lmm.Market(last_curve(history), swaptions=vols.swaptions, caplets=vols.caplets)
        rows[name] = {"paper's error (%)": PRINTED_ERRORS[name]}
        try:
            fit = lmm.calibrate(market, method=lmm.Bootstrap(), **grid)
        except lmm.SolverError as error:
            print(f"No model fits the {name}. {error}\n")
            axes.set(title=f"No model fits the {name}")
            continue
        rows[name] |= goodness(fit)
        correlation = pd.DataFrame(np.asarray(fit.model.correlation(0))[1:, 1:], resets, resets)
        stem = f"correlation-{name.replace(' ', '-')}"
        output.table(stem, f"Correlation from the {name}", correlation, digits=2)
        figure.colorbar(axes.pcolormesh(resets, resets, correlation, vmin=-1, vmax=1, cmap="RdBu"))
        axes.set(title=f"Correlation from the {name}", xlabel="Reset (years)")
    curve_axes.set(title="Break-even caplet vols", xlabel="Reset (years)")
    curve_axes.legend()
    output.table("caplets", "Figure 5.1: break-even caplet vols", pd.DataFrame(caplets))
    title = "Table 5.3: mean absolute relative error of the model's swaption vols"
    output.table("table-5.3", title, pd.DataFrame.from_dict(rows, orient="index"))
    output.figure("calibration", figure)


if __name__ == "__main__":
    main()
