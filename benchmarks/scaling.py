"""How time and memory grow with paths and rates."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import lmm_jax as lmm
from benchmarks.measure import Side, agreement, alternate, clock, compare, peak_gb, reset_peak
from benchmarks.models import flat_model, our_gradient, our_price, strip
from benchmarks.results import Check, Options, Row
from lmm_jax.simulation.martingale import martingale_warnings

KINDS = {"Price": our_price, "Greeks": our_gradient}


def _peak_of(side: Side) -> float:
    reset_peak()
    alternate(1, side)
    return peak_gb()


def more_paths(options: Options) -> Iterator[Row]:
    """The bounds read "about ten times as long" as 11 times, and "no more memory" as 5% more."""
    model = flat_model()
    for kind, side_of in KINDS.items():
        few = options.size(2**16 if kind == "Price" else 2**15, 8192)
        small = side_of(model, few)
        # On an accelerator the peak cannot be reset, so the smaller run is measured first.
        before = _peak_of(small)
        large = side_of(model, 10 * few)
        after = _peak_of(large)
        small.name, small.work, large.work = f"{few:,} paths", 1, 1
        small.samples, large.samples, large.first = [], [], None
        alternate(options.size(2, 1), small, large)
        work = f"{kind}, 40 rates, {10 * few:,} paths, two cores"
        yield compare(f"{work}: time", large, small, at_most=11)
        yield Row(
            work=f"{work}: peak memory",
            ours=after,
            unit="GB",
            against=small.name,
            peer=before,
            ratio=after / before,
            at_most=1.05,
        )


def more_rates(options: Options) -> Iterator[Row]:
    """Quarterly grids. Memory is that of the whole process, with all that it has compiled."""
    paths = 8192
    for rates in options.size((20, 60, 200), (20,)):
        model = flat_model(rates, period=0.25)
        black = lmm.price(model, strip(model)).price
        for kind, side_of in KINDS.items():
            side = side_of(model, paths)
            reset_peak()
            alternate(2, side)
            check = agreement("Black:", *side.estimate, black, 0.0, part=slice(1))
            work = f"{kind}, {rates} quarterly rates, {paths:,} paths, two cores"
            yield Row(
                work=f"{work}: time",
                ours=side.cost * paths,
                compile_seconds=side.compile_seconds,
                checks=[check],
            )
            yield Row(work=f"{work}: peak memory", ours=peak_gb(), unit="GB")


def scenarios(options: Options) -> Iterator[Row]:
    import pyarrow.parquet as pq

    model, paths = flat_model(49, 5, period=1.0, vol=0.1), options.size(10**6, 10**4)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "scenarios.parquet"
        first, again = (clock(lmm.write_scenarios, model, file, paths=1024)[0] for _ in range(2))
        reset_peak()
        seconds, summary = clock(lmm.write_scenarios, model, file, paths=paths)
        peak, rows, size = peak_gb(), pq.read_metadata(file).num_rows, file.stat().st_size
    bonds = summary.bonds
    miss = 1e4 * (np.log(bonds["simulated"] / bonds["curve"]) / bonds["maturity"]).abs().max()
    worst = f"{miss:.2g} bp of yield and {bonds['z'].abs().max():.1f} standard errors"
    checks = [
        Check(f"martingale test: bonds within {worst}", not martingale_warnings(bonds)),
        Check(f"{rows:,} rows, {size / 1e9:.2g} GB", rows == 51 * paths),
    ]
    work = f"{paths:,} annual 50-year scenarios to Parquet, 5 factors, two cores"
    yield Row(work=f"{work}: time", ours=seconds, compile_seconds=first - again, checks=checks)
    yield Row(work=f"{work}: peak memory", ours=peak, unit="GB")
