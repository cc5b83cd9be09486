"""Clocks for the scripts. Compilation is always measured apart."""

import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from support.problems import decibels

import vampjax as vj


def seconds(function: Callable[..., Any], *arguments: Any) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start


def interleaved(calls: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Median seconds of each call. They take turns, so that a noisy machine slows all alike."""
    times = [[seconds(call) for call in calls.values()] for _ in range(rounds + 1)]
    return dict(zip(calls, np.median(times[1:], axis=0), strict=True))


def timed_solve(A, y, denoiser, truth, repeats: int = 1, **settings: Any) -> dict:
    """PSNR and median elapsed seconds per iteration, and the seconds of compilation before them."""
    stamps: list[float] = []

    def solve(y: jax.Array, **changes: Any) -> vj.Solution:
        stamps[:] = [time.perf_counter()]
        return vj.solve(
            A,
            y,
            denoiser,
            truth=truth,
            progress=lambda *_: stamps.append(time.perf_counter()),
            **settings | changes,
        )

    # On zeros a named method compiles all and stops at once. The default must reach its stage.
    is_named, elapsed = not isinstance(settings.get("method", vj.Auto()), vj.Auto), []
    with warnings.catch_warnings(action="ignore", category=vj.SolveWarning):
        first = seconds(lambda: solve(0 * y) if is_named else solve(y, max_iters=1))
    for _ in range(repeats):
        sol = solve(y)
        elapsed.append(np.array(stamps[1 : sol.num_iters + 1]) - stamps[0])
    typical = np.median(elapsed, axis=0)
    return {
        "compilation": first if is_named else first - typical[0],
        "seconds": typical,
        "psnr": -decibels(sol.history.nmse[: sol.num_iters] * np.mean(truth**2)),
        "steps": sol.history.cg_steps[: sol.num_iters],
    }


def time_to(curve: Mapping[str, Any], psnr: float) -> float:
    """When `curve` first reaches `psnr`, or infinity."""
    return min(np.asarray(curve["seconds"])[np.asarray(curve["psnr"]) >= psnr], default=np.inf)
