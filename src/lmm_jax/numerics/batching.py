"""A map that is vectorised within batches, to bound its memory."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def batched_map(function: Callable[[Any], Any], items: Any, most: int) -> Any:
    """`function` over the first axis of `items`, at most `most` at a time.

    Unlike `jax.lax.map` with a batch size, it compiles `function` once: the last batch is padded.
    """
    count = len(jax.tree.leaves(items)[0])
    batches = -(-count // max(most, 1))
    if batches == 1:
        return jax.vmap(function)(items)
    size = -(-count // batches)
    index = np.minimum(np.arange(batches * size), count - 1).reshape(batches, size)
    results = jax.lax.map(jax.vmap(function), jax.tree.map(lambda leaf: leaf[index], items))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)
