"""FinancePy's side of the benchmarks: a model as JSON in, a time and the strip's value out.

It imports nothing of ours, because FinancePy pins its own NumPy and needs its own environment.
"""

import json
import sys
import time

import numpy as np
from financepy.models.lmm_mc import lmm_simulate_fwds_mf

# FinancePy returns every rate on every date of every path, so it is given a few paths at a time.
CHUNK = 512

job = json.load(sys.stdin)
forwards, accruals, loadings = (np.array(job[k]) for k in ("forwards", "accruals", "loadings"))
seconds, pairs = 0.0, []
for chunk in range(-(-job["paths"] // CHUNK)):
    size, seed = min(CHUNK, job["paths"] - chunk * CHUNK), job["seed"] * 2**16 + chunk
    started = time.perf_counter()
    curves = lmm_simulate_fwds_mf(
        forwards.size, len(loadings), size, 0, forwards, loadings, accruals, 0, seed
    )
    seconds += time.perf_counter() - started
    fixings = np.diagonal(curves, axis1=1, axis2=2)
    caplets = accruals * np.maximum(fixings - job["strike"], 0.0)
    values = (caplets / np.cumprod(1 + accruals * fixings, axis=1))[:, 1:].sum(axis=1)
    pairs.extend(values.reshape(2, -1).mean(axis=0))
error = np.std(pairs, ddof=1) / np.sqrt(len(pairs))
print(json.dumps({"seconds": seconds, "values": [np.mean(pairs)], "std_errors": [error]}))
