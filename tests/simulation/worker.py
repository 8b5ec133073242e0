"""Prices, Greeks and scenarios as JSON, from a process of its own: `worker FOLDER [RANK]`."""

import json
import sys
from pathlib import Path

import jax

import lmm_jax as lmm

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
    from tests.simulation.models import PLAIN

    trade = lmm.Bermudan(start=1, tenor=5)
    pricer = lmm.pricer(PLAIN, trade, paths=20_000, training_paths=2000)
    summary = lmm.write_scenarios(PLAIN, folder / f"set{rank}.parquet", tenors=[1], paths=9000)
    results = {
        "prices": pricer.replicates(PLAIN).tolist(),
        "pure": float(jax.jit(pricer)(jax.device_get(PLAIN))),
        "deltas": pricer.gradients(PLAIN, total=True)[1].forwards.tolist(),
        "bonds": summary.bonds["simulated"].tolist(),
    }
    (folder / f"results{rank}.json").write_text(json.dumps([jax.device_count(), results]))
