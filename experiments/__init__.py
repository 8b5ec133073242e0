"""The papers' tables and figures, recomputed. Run one with `python -m experiments.NAME`."""
