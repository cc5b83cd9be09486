"""Run the default solve and the paper's methods over a grid of hard problems.

Each result is held to exact VAMP or, where the operator is not randomly oriented, to plug-and-play
ADMM tuned on the true image. Data that break the model must not give a bad result that is ok.
The exit code is 1 if the default fails anywhere.
"""

import argparse
import itertools
import math
import warnings
from pathlib import Path

import numpy as np
from stress_parts.faults import FAULTS, check_fault, fault_image
from stress_parts.grid import RANGES, Case, Measured, build, cases, imaging_cases
from support.admm_and_amp import admm_penalty, pnp_admm
from support.memory_maps import make_room_for_programs
from support.origin import origin
from support.problems import PAPER_METHODS, decibels, mean_square
from support.results import Results, print_table
from support.tuning import climb

import vampjax as vj
from vampjax.denoisers.divergence import Denoiser

ADMM_SIGMAS, ADMM_PENALTIES = (2.5, 4, 6, 10, 16, 26, 42, 68, 110), (0.05, 0.13, 0.3, 0.7, 1.6, 3.6)
# The default's constants were tuned on imaging seeds below this one.
FIRST_UNSEEN_SEED, UNSEEN = 48, "default, imaging never tuned on"
# Where fewer values carry the error, it scatters so much that only its mean can be estimated.
MANY_VALUES, DRAWS = 1000, 20


def _error(estimate: np.ndarray, problem: Measured, reference: Measured) -> float:
    """The NMSE in dB, in the units of `reference`."""
    units = np.var(reference.x.astype(complex)) / np.var(problem.x.astype(complex))
    squared = mean_square(np.asarray(estimate) - problem.x) * units
    return float(decibels(squared / mean_square(reference.x)))


def _solve(problem: Measured, reference: Measured, **settings: object) -> dict:
    A, y, noise_var, denoiser, x = problem
    with warnings.catch_warnings(action="ignore", category=vj.SolveWarning):
        sol = vj.solve(A, y, denoiser, **{"noise_var": noise_var, **settings})
    actual = mean_square(np.asarray(sol.x) - x)
    return {
        "ok": sol.ok,
        "error": _error(sol.x, problem, reference),
        "calibrated": sol.calibrated,
        "estimated mse": sol.mse,
        "mse": actual,
        "iterations": sol.num_iters,
        "steps": sol.history.cg_steps.sum(),
    }


def _tuned_admm(problem: Measured) -> dict:
    """The best iterate over both sets of nets, noise levels σ, and penalties in units of v_w/σ²."""
    A, y, noise_var, denoiser, x = problem
    noise_var = float(noise_var) * (1 + A.complex_input) / (1 + A.complex_output)

    def best_with(nets: Denoiser) -> float:
        def score(sigma: float, penalty: float) -> float:
            penalty = admm_penalty(penalty, sigma, noise_var)
            return np.nanmax(pnp_admm(A, y, nets, sigma / 255, penalty, x, 50, 15))

        starts = itertools.product(ADMM_SIGMAS[2:6], ADMM_PENALTIES[2:5])
        return max(climb(score, (ADMM_SIGMAS, ADMM_PENALTIES), starts).values())

    best = max(best_with(denoiser), best_with(denoiser.steady))
    return {"ok": True, "error": -best - decibels(mean_square(x))}


def _reference(case: Case, problem: Measured) -> dict:
    if case.group == "imaging":
        return _tuned_admm(problem)
    return _solve(problem, problem, method=vj.Exact())


def _excess(case: Case, result: dict, target: float) -> tuple[float, bool]:
    """How many dB `result` is above its target, and whether that is a failure."""
    allowed = 0.2 if case.kind in RANGES else 0.3 if case.size >= 2**14 else 1.0
    if case.group == "imaging" and case.seed >= FIRST_UNSEEN_SEED:
        allowed = 0.5
    if case.signal == "sparse" and math.isinf(case.snr_db) and target < -80:
        return max(result["error"] + 80, 0), not result["ok"] or result["error"] > -80
    excess = result["error"] - target
    return excess, not result["ok"] or excess > allowed


def _error_bar(case: Case, data: Path, results: Results, told: dict) -> tuple[float, bool]:
    """How many dB the bar is off, in the mean over draws if need be, and whether that fails."""
    x, runs = build(case, data)[0].x, [told]
    if np.count_nonzero(x) < MANY_VALUES:
        runs += [
            results.get(f"{case}: draw {draw}", lambda d: _solve(*build(case, data, d)), draw)
            for draw in range(1, DRAWS)
        ]
    trusted = [(run["estimated mse"], run["mse"]) for run in runs if run["calibrated"]]
    off = abs(np.subtract(*decibels(np.mean(trusted, axis=0)))) if trusted else 0.0
    # Below 10 dB or 100 rows the bar may decline, but must be right where it does not.
    may_decline = case.snr_db < 10 or 0 < case.size * case.rate < 100
    return off, off > 1 or not (may_decline or told["calibrated"])


def check_default(case: Case, data: Path, results: Results) -> dict[str, tuple[float, bool]]:
    """Per check that applies to `case`: the distance in dB, and whether it fails."""
    problem, reference = build(case, data)

    def run(name: str, **settings: object) -> dict:
        return results.get(f"{case}: {name}", lambda: _solve(problem, reference, **settings))

    told = run("default")
    if case.group == "faint":
        return {"default, error bar below 10 dB": _error_bar(case, data, results, told)}
    target = results.get(f"{case}: reference", _reference, case, reference)["error"]
    is_unseen = case.group == "imaging" and case.seed >= FIRST_UNSEEN_SEED
    checks = {UNSEEN if is_unseen else "default": _excess(case, told, target)}
    if case.group != "imaging":
        long_run = run("200 iterations", tol=0, max_iters=200)
        checks["default, 200 iterations"] = _excess(case, long_run, target)
    if math.isfinite(case.snr_db):
        learned = run("noise learned", noise_var=None)
        loss = learned["error"] - told["error"]
        checks["default, noise learned"] = loss, not learned["ok"] or loss > 0.5
    if case.group == "imaging" and case.kind != "blocks":
        checks["default, reported uncalibrated"] = 0.0, told["calibrated"]
    elif case.snr_db <= 40:
        checks["default, error bar"] = _error_bar(case, data, results, told)
    return checks


def check_paper(case: Case, data: Path, results: Results) -> dict[str, tuple[float, bool]]:
    problem, reference = build(case, data)
    target = results.get(f"{case}: reference", _reference, case, reference)["error"]
    return {
        name: _excess(
            case,
            results.get(f"{case}: {name}", lambda m: _solve(problem, reference, method=m), method),
            target,
        )
        for name, method in PAPER_METHODS.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds set11/")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0, help="skip the problems before it")
    parser.add_argument("--match", default="", help="only problems whose name holds this text")
    parser.add_argument("--default-only", action="store_true", help="skip the paper's methods")
    parser.add_argument("--results", type=Path, default=Path("results/stress.json"))
    args = parser.parse_args()

    results, outcomes = Results(args.results, origin(args.data)), {}

    def record(problem: object, checks: dict[str, tuple[float, bool]]) -> None:
        for name, (distance, has_failed) in checks.items():
            outcomes.setdefault(name, []).append((distance, has_failed))
            if has_failed and name.startswith("default"):
                print(f"FAILED {name}, by {distance:.2f} dB: {problem}", flush=True)
        make_room_for_programs()

    unseen = range(max(FIRST_UNSEEN_SEED, 2 * args.seeds), FIRST_UNSEEN_SEED + 2 * args.seeds)
    for case in itertools.chain(cases(args.seeds), imaging_cases(unseen)):
        if case.seed >= args.first_seed and args.match in str(case):
            record(case, check_default(case, args.data, results))
            if not args.default_only and case.group != "faint":
                record(case, check_paper(case, args.data, results))
    for fault, seed in itertools.product(FAULTS, range(args.first_seed, args.seeds)):
        if args.match in (name := f"fault: {fault} seed={seed}"):
            found = results.get(name, check_fault, fault, fault_image(args.data, seed), seed)
            excess = found["excess"] if found["status"] <= vj.Status.MAX_ITERS else -math.inf
            record(name, {"default, broken model": (max(excess, 0), found["is_silent"])})

    rows = []
    for name, found in outcomes.items():
        distances, failures = np.array(found).T
        quantiles = (f"{value:.2f}" for value in np.quantile(distances, (0.5, 0.95, 1)))
        rows.append((name, len(found), f"{failures.sum():.0f} ({failures.mean():.1%})", *quantiles))
    print_table(("run", "problems", "failures", "median dB", "95% dB", "worst dB"), rows)
    defaults = (found for name, found in outcomes.items() if name.startswith("default"))
    is_behind = UNSEEN in outcomes and np.median(np.array(outcomes[UNSEEN])[:, 0]) > 0
    if is_behind:
        print("FAILED: on imaging problems never tuned on, the median is behind tuned ADMM")
    raise SystemExit(int(is_behind or any(failed for found in defaults for _, failed in found)))


if __name__ == "__main__":
    main()
