"""What a user waits for who solves once, against the first release."""

import argparse
import time
from pathlib import Path

import numpy as np
from benchmark_parts.timing import interleaved, seconds
from benchmark_parts.versions import FIRST_RELEASE, laid_out, run_with
from support.paper_setting import Setting
from support.problems import decibels, sparse_signal
from support.results import Results, print_table

import vampjax as vj

_ROUNDS = 5


def _fresh_process(version: Path, problem: Path, denoiser: str) -> tuple[float, float]:
    """Seconds from start to exit, and the mean squared error."""
    start = time.perf_counter()
    (error,) = run_with(version, "first_solve.py", problem, denoiser)
    return time.perf_counter() - start, error


def _measure(problem: dict, denoiser: str, versions: tuple[str, ...]) -> dict:
    with laid_out() as folder:
        path = folder / "problem.npz"
        np.savez(path, **problem)
        rounds = [
            [_fresh_process(folder / version, path, denoiser) for version in versions]
            for _ in range(_ROUNDS)
        ]
    found = dict(zip(versions, np.median(rounds, axis=0), strict=True))

    is_dense = "matrix" in problem
    A = vj.as_operator(problem["matrix"]) if is_dense else vj.fijl(0, problem["x"].shape)
    arguments = A, problem["y"], getattr(vj, denoiser)()
    found |= interleaved({"warm": lambda: vj.solve(*arguments)}, 3)
    return found | {"changed": seconds(lambda: vj.solve(*arguments, max_iters=73, tol=2e-3))}


def cold(args: argparse.Namespace, results: Results) -> None:
    """One solve from a fresh process, with imports and no cache, against the first release."""
    rng, x = np.random.default_rng(0), sparse_signal(1000, 0.05, 0)
    matrix = rng.standard_normal((400, 1000))
    small = {"matrix": matrix, "x": x, "y": matrix @ x + 0.01 * rng.standard_normal(400)}
    _, image, y, _ = Setting(args.data, 512, 1, "bundled").draw(0)
    cases = {
        "400×1000, `soft_threshold()`": (small, "soft_threshold", ("then", "now")),
        "400×1000, `sparse()`": (small, "sparse", ("now",)),
        "512², `dncnn()`": ({"x": image, "y": y}, "dncnn", ("then", "now")),
    }
    rows = []
    for name, case in cases.items():
        found = results.get(f"cold {name}", _measure, *case)
        now, before = found["now"], ("", "", "")
        if then := found.get("then"):
            gain = decibels(then[1] / now[1])
            before = f"{then[0]:.1f}", f"{then[0] / now[0]:.2f}×", f"{gain:+.2f}"
        later = (f"{found[key]:.2f}" for key in ("warm", "changed"))
        rows.append((name, f"{now[0]:.1f}", *before, *later))
    against = f"at {FIRST_RELEASE}", "sooner", "gain (dB)"
    print_table(("problem", "seconds", *against, "next call", "new `max_iters` and `tol`"), rows)
