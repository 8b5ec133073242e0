"""Prices, Greeks and scenarios as JSON, from a process of its own: `worker FOLDER [RANK]`."""

import json
import sys
from pathlib import Path

import jax

import lmm_jax as lmm


def results(file):
    from tests.simulation.models import PLAIN

    pricer = lmm.pricer(PLAIN, lmm.Swaption(start=1, tenor=5), engine="mc", paths=20_000)
    summary = lmm.write_scenarios(PLAIN, file, tenors=[1, 3], paths=9000)
    return {
        "prices": pricer.replicates(PLAIN).tolist(),
        "pure": float(jax.jit(pricer)(jax.device_get(PLAIN))),
        "deltas": pricer.gradients(PLAIN, total=True)[1].forwards.tolist(),
        "bonds": summary.bonds["simulated"].tolist(),
    }


if __name__ == "__main__":
    folder, rank = Path(sys.argv[1]), "".join(sys.argv[2:])
    if rank:
        address = "127.0.0.1:45871"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(rank),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    found = [jax.device_count(), results(folder / f"set{rank}.parquet")]
    (folder / f"results{rank}.json").write_text(json.dumps(found))
