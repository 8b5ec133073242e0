"""What can be simulated: a model, or anything that holds one."""

from typing import Any

from lmm_jax.errors import InputError, SolverError
from lmm_jax.model.drift import EXPLODED_RATE, EXPLODED_SHARE, EXPLOSION_REMEDY
from lmm_jax.numerics.pytrees import is_traced
from lmm_jax.simulation.stepping import AnyModel


def model_of(source: Any) -> AnyModel:
    """The model of a calibration or a loaded file, or the model itself."""
    model = getattr(source, "model", source)
    if not isinstance(model, AnyModel):
        raise InputError(
            f"Expected a Model, a SwapMarketModel or a calibration, not a {type(source).__name__}. "
            "Make one with calibrate(market), or load(path)."
        )
    return model


def single_model_of(source: Any) -> AnyModel:
    """As `model_of`, for a function that labels its results and so needs one concrete model."""
    model = model_of(source)
    if is_traced(model) or model.times.ndim != 1:
        raise InputError(
            "This function takes one model, outside jax.jit, jax.grad and jax.vmap. For those, "
            "make value = pricer(model, trades) once, and transform value."
        )
    return model


def explosion_warnings(share: float) -> list[str]:
    """A warning if so large a share of the paths has exploded that it matters."""
    if share <= EXPLODED_SHARE:
        return []
    return [
        f"Rates explode: {share:.1%} of the paths have a fixing above {EXPLODED_RATE:.0%}. "
        f"{EXPLOSION_REMEDY}"
    ]


def not_finite(what: str) -> SolverError:
    """The error for an estimate that is not a number."""
    return SolverError(
        f"{what} is not a finite number on some paths. If rates have exploded, use a larger "
        "--shift, a shorter --horizon, --measure spot or --dtype float64. In a payoff of your own, "
        "look for a division by zero, or a root or logarithm of a negative number."
    )
