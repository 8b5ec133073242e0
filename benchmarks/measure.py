"""Timing sides in turn, comparing their values, and peak memory."""

import dataclasses
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.stats import norm

from benchmarks.results import Check, Missing, Row

# The chance that right values fail a check, however many they are: four standard errors for one.
FALSE_ALARM = 6.3e-5


class Sample(NamedTuple):
    seconds: float
    values: Any
    std_errors: Any


@dataclasses.dataclass
class Side:
    """One contender. `run(seed)` does `work` units, such as paths; sides may do different amounts.

    `first` is the time of a first call that is left out of the rounds, because it compiles.
    """

    name: str
    run: Callable[[int], Sample]
    work: float = 1.0
    first: float | None = None
    missing: str = ""
    samples: list[Sample] = dataclasses.field(default_factory=list)

    @property
    def seconds(self) -> np.ndarray:
        return np.array([sample.seconds for sample in self.samples])

    @property
    def cost(self) -> float:
        """The median seconds for a unit of work."""
        return float(np.median(self.seconds)) / self.work

    @property
    def compile_seconds(self) -> float | None:
        return None if self.first is None else self.first - float(np.median(self.seconds))

    @property
    def estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean of the rounds, which have different seeds, and its standard error."""
        values, errors = (np.array([sample[k] for sample in self.samples]) for k in (1, 2))
        return values.mean(axis=0), np.sqrt((errors**2).sum(axis=0)) / len(errors)


def clock(call: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    """The seconds until a call's result is ready, on whichever device, and that result."""
    started = time.perf_counter()
    result = jax.block_until_ready(call(*arguments, **options))
    return time.perf_counter() - started, result


def compiled(name: str, run: Callable[[int], Sample], work: float = 1.0) -> Side:
    """A side of ours, after its first call."""
    return Side(name, run, work, first=run(0).seconds)


def alternate(rounds: int, *sides: Side) -> None:
    """Run the sides in turn, so that a change in the machine's load touches all alike."""
    for seed in range(1, rounds + 1):
        for side in sides:
            try:
                if not side.missing:
                    side.samples.append(side.run(seed))
            except Missing as reason:
                side.missing = str(reason)


def compare(
    work: str,
    ours: Side,
    peer: Side,
    *,
    unit: str = "s",
    check: Callable[[Side, Side], list[Check]] | None = None,
    **target: Any,
) -> Row:
    """A row whose ratio is the median over rounds of how many times faster we are or, for a
    target of `at_most`, how many times slower."""

    def shown(side: Side) -> float:
        return 1 / side.cost if unit.endswith("/s") else side.cost * (1e3 if "ms" in unit else 1)

    row = Row(
        work=work,
        ours=shown(ours),
        unit=unit,
        against=peer.name,
        compile_seconds=ours.compile_seconds,
        samples={"ours": ours.seconds.tolist(), "peer": peer.seconds.tolist()},
        **target,
    )
    if peer.missing:
        return dataclasses.replace(row, absent=f"missing: {peer.missing}")
    ratios = (peer.seconds / peer.work) / (ours.seconds / ours.work)
    ratio = float(np.median(1 / ratios if "at_most" in target else ratios))
    checks = (check or same_price)(ours, peer)
    return dataclasses.replace(row, peer=shown(peer), ratio=ratio, checks=checks)


def same_price(ours: Side, peer: Side) -> list[Check]:
    return [agreement("price", *ours.estimate, *peer.estimate, part=slice(1))]


def agreement(what: str, *estimates: Any, part: slice = slice(None)) -> Check:
    """Whether two sets of values, each followed by its standard errors, agree within them."""
    ours, our_errors, theirs, their_errors = (np.ravel(x)[part] for x in estimates)
    # The rounding term is for values that are exactly zero on both sides.
    gaps = np.abs(ours - theirs) / (np.hypot(our_errors, their_errors) + 1e-14)
    agrees = bool(np.all(gaps <= norm.isf(FALSE_ALARM / 2 / gaps.size)))
    if gaps.size == 1:
        other = f"{theirs[0]:.6f}" + (f" ± {their_errors[0]:.6f}" if their_errors[0] else "")
        return Check(f"{what} {ours[0]:.6f} ± {our_errors[0]:.6f} against {other}", agrees)
    apart = np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
    text = f"{gaps.size:,} {what} {apart:.1%} apart, the worst by {gaps.max():.1f} standard errors"
    return Check(text, agrees)


def peak_gb() -> float:
    """The most memory held since `reset_peak`: on an accelerator, and where there is no /proc,
    since the process began."""
    if statistics := jax.local_devices()[0].memory_stats():
        return statistics["peak_bytes_in_use"] / 1e9
    if sys.platform != "linux":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


def reset_peak() -> None:
    """Forget the peak so far, which is usually the compiler's."""
    if sys.platform == "linux":
        Path("/proc/self/clear_refs").write_text("5")
