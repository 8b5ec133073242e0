"""Ametrano and Joshi (2008), Tables 10-13: a 10NC1 payer Bermudan, bounded from both sides.

The model is calibrated from the paper's Table 6, with 1 to 9 factors, and simulated both as a
LIBOR market model and as a swap market model.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import lmm_jax as lmm
from experiments.common import Output, parser, published

STRIKES, FACTORS = (0.04, 0.05, 0.06, 0.07), (1, 2, 3, 4, 9)


def calibrated(factors: int) -> lmm.Model:
    """The co-terminal calibration from Table 6, whose column sums are the unrounded swaptions."""
    start = published("eur-2007/table-6-start-variances").fillna(0.0).to_numpy()[:, ::-1]
    expiries, market = np.arange(1.0, 10), lmm.load_dataset("eur-2007")
    vols = np.sqrt(start.sum(axis=0) / expiries)
    swaptions = lmm.Quotes(
        kind="swaption", expiries=expiries, tenors=10 - expiries, vols=vols, vol_type="black"
    )
    # The last caplet and the last swaption are one instrument.
    caplets = dataclasses.replace(
        market.caplets, vols=np.append(market.caplets.vols[:-1], vols[-1])
    )
    return lmm.calibrate(
        dataclasses.replace(market, swaptions=swaptions, caplets=caplets),
        method=lmm.Coterminal(start_variances=start),
        correlation=lmm.correlation.TimeDependent(),
        factors=factors,
    ).model


def bounds(factors: int, strikes: Sequence[float], paths: int) -> pd.DataFrame:
    """Our bounds beside the paper's, in both models."""
    model = calibrated(factors)
    paper = published("eur-2007/tables-10-13-bermudans").set_index("factors", append=True)
    models = {"lmm": model, "smm": lmm.SwapMarketModel.from_model(model)}
    rows = []
    for name, strike in itertools.product(models, strikes):
        trade = lmm.Bermudan(start=1, tenor=9, strike=strike)
        found = lmm.price(models[name], trade, upper_bound=True, paths=paths, training_paths=2**16)
        lower, upper = paper.loc[(strike, factors), [f"{name}_lower", f"{name}_upper"]]
        rows.append(
            {
                "strike": strike,
                "factors": factors,
                "model": name,
                "lower": found.price,
                "lower_error": found.std_error,
                "paper_lower": lower,
                "upper": found.upper_bound,
                "upper_error": found.upper_std_error,
                "paper_upper": upper,
                "gap": found.upper_bound - found.price,
                "paper_gap": upper - lower,
            }
        )
    return pd.DataFrame(rows).set_index(["strike", "factors", "model"])


def picture(table: pd.DataFrame) -> Figure:
    strikes = table.index.unique("strike")
    figure = Figure(figsize=(3.2 * len(strikes), 4), layout="constrained")
    for axes, strike in zip(
        figure.subplots(1, len(strikes), squeeze=False)[0], strikes, strict=True
    ):
        rows = 1e4 * table.loc[strike]
        places = np.arange(len(rows))
        for offset, prefix, label in ((-0.15, "paper_", "Paper"), (0.15, "", "lmm-jax")):
            ends = rows[[f"{prefix}lower", f"{prefix}upper"]].to_numpy().T
            colour = "C0" if prefix else "C1"
            axes.vlines(places + offset, *ends, color=colour, linewidth=3, label=label)
            axes.plot(places + offset, ends[0], "_", color=colour)
        axes.set_xticks(places, [f"{name.upper()} {n}" for n, name in rows.index], rotation=90)
        axes.set(title=f"Strike {strike:.0%}", xlabel="Model and factors")
    figure.axes[0].set_ylabel("Lower to upper bound (bp of notional)")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return figure


def main(arguments: Sequence[str] | None = None) -> None:
    options = parser(__file__, __doc__).parse_args(arguments)
    out = Output(options.out)
    factors, strikes, paths = ((2,), (0.06,), 2**16) if options.quick else (FACTORS, STRIKES, 2**19)
    table = pd.concat([bounds(count, strikes, paths) for count in factors]).sort_index()
    out.table("tables-10-13", f"Tables 10-13, on {paths:,} paths with seed 0", table, digits=6)
    summary = {
        "largest miss of a lower bound": (table["lower"] - table["paper_lower"]).abs().max(),
        "our widest gap": table["gap"].max(),
        "the paper's widest gap": table["paper_gap"].max(),
        "most by which our gap exceeds the paper's": (table["gap"] - table["paper_gap"]).max(),
    }
    out.table("summary", "Summary", pd.Series(summary).to_frame("value"), digits=6)
    out.figure("bounds", picture(table))


if __name__ == "__main__":
    main()
