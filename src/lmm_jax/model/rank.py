"""Factor loadings of a correlation matrix."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from lmm_jax.numerics.linalg import safe_eigh, safe_sqrt, unit_rows

REDUCTIONS = ("eigenvalues", "angles")


def unit_factors(
    matrix: Float[Array, "n n"], factors: int, reduction: str = "eigenvalues"
) -> Float[Array, "n factor"]:
    """Unit rows whose products are a correlation of rank `factors` near `matrix`. Pure.

    A row and column of zeros, as for a rate that is already fixed, gives a row of zeros.
    """
    values, vectors = safe_eigh(matrix)
    vectors = vectors[:, :factors] * jnp.where(vectors[-1:, :factors] < 0, -1.0, 1.0)
    return unit_rows(vectors * safe_sqrt(values[:factors])[None, :])
