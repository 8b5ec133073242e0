"""Ametrano and Joshi (2008), Tables 4 to 8: the co-terminal calibration of their euro market.

Tables 7 and 8 start from Table 6 as printed. That table runs the abcd curves in calendar time,
where the paper's section 5, and our default, run them in time to expiry.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import lmm_jax as lmm
from experiments.common import Output, parser, published

YEARS = np.arange(1, 10)
TABLE_4 = {
    "a": (0.057, 0.064, 0.067, 0.067, 0.066, 0.060, 0.055, 0.050, 0.048),
    "b": (0.047, 0.027, 0.012, -0.0032, 7.44e-6, 4.412e-5, 8.31e-6, -5.41e-6, 2.51e-6),
    "c": (0.500, 0.427, 0.356, 0.213, 0.306, 0.296, 0.278, 0.259, 0.236),
    "d": (0.084, 0.084, 0.085, 0.087, 0.089, 0.089, 0.089, 0.088, 0.088),
}
TABLE_5 = {"floor": 0.5, "decay": 0.2, "power": 0.5}
TABLE_8 = {1: 1.06, 2: 1.01, 3: 0.95, 4: 0.89, 9: 0.79}


def swap_table(name: str) -> np.ndarray:
    """Table 6 or 7 as `[step, swap]`, from the longest swap to the shortest."""
    return published(f"eur-2007/{name}").to_numpy()[:, ::-1]


def paper_market() -> lmm.Market:
    """The co-terminal swaptions to the digits that Table 6 implies, and the caplets."""
    market = lmm.load_dataset("eur-2007")
    assert market.caplets is not None
    vols = np.sqrt(np.nansum(swap_table("table-6-start-variances"), axis=0) / YEARS)
    return lmm.Market(
        market.curve,
        swaptions=lmm.Quotes(
            kind="swaption", expiries=YEARS, tenors=10 - YEARS, vols=vols, vol_type="black"
        ),
        caplets=lmm.Quotes.caplets(YEARS, [*market.caplets.vols[:-1], vols[-1]], vol_type="black"),
    )


def curves(fit: lmm.Calibration) -> pd.DataFrame:
    """Table 4, and each curve's rms error down its column of Table 3, in vol points."""
    assert fit.market.swaptions is not None
    quotes, rows = fit.market.swaptions.to_frame().to_numpy(), {}
    both = {"paper": np.array(list(TABLE_4.values())).T, "ours": fit.details["abcd"][::-1]}
    nodes = (np.arange(9000) + 0.5) / 1000
    for tenor in YEARS:
        rows[tenor] = {}
        for source, values in both.items():
            a, b, c, d = parameters = np.asarray(values)[tenor - 1]
            totals = np.cumsum(((a + b * nodes) * np.exp(-c * nodes) + d) ** 2)[999::1000] / 1000
            error = 100 * np.sqrt(np.mean((np.sqrt(totals / YEARS) - quotes[:, tenor - 1]) ** 2))
            names = (f"{name} {source}" for name in (*TABLE_4, "rms"))
            rows[tenor] |= dict(zip(names, [*parameters, error], strict=True))
    return pd.DataFrame(rows).T.rename_axis("tenor")


def beside(**tables: Any) -> pd.DataFrame:
    """Tables of `[step, swap]`, with a row for each cell."""
    step, swap = np.triu_indices(YEARS.size)
    cells = pd.DataFrame({name: np.asarray(table)[step, swap] for name, table in tables.items()})
    return cells.set_index([9 - swap, step + 1]).rename_axis(["tenor", "step"]).sort_index()


def summary(fit: lmm.Calibration) -> dict[str, float]:
    cells = np.sqrt(beside(start=fit.details["start_variances"], end=fit.details["variances"]))
    errors = fit.residuals.query("used").eval("error = abs(model - market)").groupby("kind")
    return {
        "paper": TABLE_8[fit.model.factors],
        "ours": 100 * np.sqrt(np.mean((cells["end"] - cells["start"]) ** 2)),
        **{f"log10 worst {kind}": np.log10(e) for kind, e in errors["error"].max().items()},
    }


def picture(start: pd.DataFrame, end: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    for axes, tenor in zip(figure.subplots(1, 3, sharey=True), (1, 3, 5), strict=True):
        axes.plot(np.sqrt(start.loc[tenor, "paper"]), ":", color="grey", label="Table 6")
        axes.plot(np.sqrt(end.loc[tenor, "paper"]), "o", label="Table 7")
        axes.plot(np.sqrt(end.loc[tenor, "ours"]), label="Ours, from Table 6")
        axes.plot(np.sqrt(end.loc[tenor, "default"]), label="Ours, default start")
        axes.set(title=f"{tenor}-year swap rate", xlabel="Step", ylabel="Volatility")
    axes.legend()
    return figure


def main(arguments: Sequence[str] | None = None) -> None:
    options = parser(__file__, __doc__).parse_args(arguments)
    out, correlation = Output(options.out), lmm.correlation.TimeDependent(**TABLE_5)
    printed = swap_table("table-6-start-variances")
    default = lmm.calibrate(
        lmm.load_dataset("eur-2007"), method="coterminal", correlation=correlation, factors=9
    )
    method = lmm.Coterminal(start_variances=printed)
    fits = {
        factors: lmm.calibrate(
            paper_market(), method=method, correlation=correlation, factors=factors
        )
        for factors in ((1, 9) if options.quick else TABLE_8)
    }

    title = "Table 4: abcd by swap tenor. Nine rounded vols do not settle four parameters"
    out.table("table-4", title, curves(default))
    out.table("table-5", "Table 5: the correlation, an input", pd.DataFrame({"value": TABLE_5}))
    ours = np.asarray(default.details["start_variances"])
    step, swap = np.indices(ours.shape)
    start = beside(paper=printed, reversed=ours[swap - step, swap], ours=ours)
    out.table("table-6", "Table 6: start variances, and ours reversed in time", start, digits=5)
    end = beside(
        paper=swap_table("table-7-calibrated-variances"),
        ours=fits[9].details["variances"],
        default=default.details["variances"],
    )
    worst = (end["ours"] - end["paper"]).abs().max()
    out.table("table-7", f"Table 7: calibrated variances, within {worst:.5f}", end, digits=5)
    table = pd.DataFrame({factors: summary(fit) for factors, fit in fits.items()}).T
    title = "Table 8: rms deformation in vol points, ours over the 45 cells; and the worst errors"
    out.table("table-8", title, table.rename_axis("factors"), digits=2)
    out.figure("swap-volatilities", picture(start, end))


if __name__ == "__main__":
    main()
