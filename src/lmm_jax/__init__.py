"""The LIBOR Market Model in JAX.

Importing this package turns on JAX's 64-bit mode and gives JAX one CPU device per core, unless
you have chosen a device count yourself. Public names load on first use, so that the command line
starts without JAX.
"""

import importlib
from typing import Any

from lmm_jax import _runtime

__version__ = "0.1.0"

_PUBLIC = {
    "errors": "LmmError InputError SolverError LmmWarning",
    "market.curve": "Curve",
    "market.quotes": "Quotes Market",
    "market.options": "option_price implied_vol",
    "model.model": "Model",
    "model.swaptions": "swaption_vols",
    "model.swap_market": "SwapMarketModel",
    "model.rank": "reduce_rank nearest_correlation",
    "history.curves": "History",
    "history.estimate": "estimate_history",
    "history.worlds": "Vasicek G2",
    "history.hedging": "hedge_pnl",
    "history.breakeven": "breakeven",
    "history.surface": "breakeven_vols",
    "calibration.calibrate": "calibrate",
    "calibration.batch": "calibrate_batch",
    "calibration.result": "Calibration",
    "calibration.blend": "Blend",
    "calibration.caps": "strip_caps",
    "calibration.correlation_fit": "fit_correlation",
    "calibration.fit": "Fit",
    "calibration.cascade": "Cascade",
    "calibration.coterminal": "Coterminal",
    "calibration.separable": "Separable",
    "calibration.abcd": "Abcd",
    "calibration.bootstrap": "Bootstrap",
    "simulation.path": "Path",
    "simulation.scenarios": "simulate",
    "products.trades": "Bond Swap Cap Floor Swaption Bermudan AnnuityOption Payoff",
    "products.survival": "SurvivalTable",
    "products.smoothing": "smooth_step",
    "pricing.price": "price pricer",
    "pricing.validate": "validate",
    "risk.greeks": "greeks",
    "risk.hedge": "hedge",
    "risk.stress": "stress",
    "io.read_curve": "read_curve",
    "io.read_quotes": "read_swaptions read_caplets read_caps",
    "io.read_correlation": "read_correlation",
    "io.read_history": "read_history",
    "io.read_trades": "read_trades",
    "io.read_survival": "read_survival",
    "io.export": "write_table",
    "io.scenarios": "write_scenarios",
    "io.datasets": "load_dataset",
    "io.model_file": "save load",
    "report.html": "write_report",
}
_NAMESPACES = {
    "correlation": "model.correlation",
    "volatility": "model.volatility",
    "plots": "report.plots",
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names.split()}
__all__ = sorted([*_HOMES, *_NAMESPACES])


def __getattr__(name: str) -> Any:
    if name in _NAMESPACES:
        return importlib.import_module(f"lmm_jax.{_NAMESPACES[name]}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"lmm_jax.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'lmm_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


_runtime.configure()
