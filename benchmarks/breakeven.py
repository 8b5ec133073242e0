"""Time `lmm-jax history` and a 10×10 matrix of break-even vols on a long history.

    python -m benchmarks.breakeven HISTORY.csv

Each command runs in a new process with no compilation cache, so its time includes starting
Python, reading the file and compiling.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

# The unit of ru_maxrss.
_BYTES = 1 if sys.platform == "darwin" else 1024


def _measure(*arguments: Any) -> tuple[dict[str, float], dict[str, Any]]:
    command = [sys.executable, "-m", "lmm_jax", *map(str, arguments), "--json"]
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "0"}
    with tempfile.TemporaryFile() as output:
        started = time.perf_counter()
        process = subprocess.Popen(command, stdout=output, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        output.seek(0)
        result = json.load(output)
    figures = {
        "seconds": seconds,
        "cpu_seconds": usage.ru_utime + usage.ru_stime,
        "peak_gb": usage.ru_maxrss * _BYTES / 1e9,
    }
    return figures, result


def run(history: str | os.PathLike[str]) -> dict[str, Any]:
    """Seconds, CPU-seconds and peak memory of each command on the file `history`."""
    estimating, estimate = _measure("history", history)
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "swaptions.csv"
        hedging, matrix = _measure("breakeven", history, "--swaptions-out", out, "--step", 5)
    return {
        "history": {**estimating, "returns": estimate["returns"]},
        "matrix": {
            **hedging,
            "cells": len(matrix["vols"]),
            "roots": sum(cell["windows"] - cell["no_root"] for cell in matrix["vols"]),
        },
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("history", type=Path, help="Daily zero curves that reach 20 years.")
    print(json.dumps(run(parser.parse_args().history), indent=2))
