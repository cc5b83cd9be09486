"""Quality and speed against the paper's configuration."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from benchmark_parts.timing import time_to, timed_solve
from support.paper_setting import Setting
from support.problems import black_box, load_image, psnr, tile_correlation
from support.results import Results, print_table

import vampjax as vj
from vampjax.denoisers.divergence import Denoiser


def _set11(data: Path) -> list[Path]:
    return sorted((data / "set11").glob("*.png"))


def denoising(args: argparse.Namespace, results: Results) -> None:
    """Each denoiser's mean PSNR over set11, with unclipped Gaussian noise. Times nothing."""
    images = [load_image(path) for path in _set11(args.data)]

    def score(denoiser: Denoiser, sigma: float) -> float:
        rng = np.random.default_rng(0)
        pairs = ((x + sigma * rng.standard_normal(x.shape, np.float32), x) for x in images)
        return np.mean([psnr(denoiser(noisy, sigma**2), x) for noisy, x in pairs])

    sigmas = (1, 5, 15, 25, 50, 90, 200, 500, 1500)
    denoisers = {"`dncnn()`": vj.dncnn(), "`dncnn().steady`": vj.dncnn().steady}
    denoisers["DnCNN-20"] = vj.load_dncnn(args.data / "dncnn20")
    rows = [
        (name, *(f"{results.get(f'{name} σ={s}', score, denoiser, s / 255):.2f}" for s in sigmas))
        for name, denoiser in denoisers.items()
    ]
    print_table(("σ (of 255)", *map(str, sigmas)), rows)


def quality(args: argparse.Namespace, results: Results) -> None:
    """Mean PSNR over set11, against exact VAMP with the paper's DnCNN. Times nothing."""
    bank, rows = vj.load_dncnn(args.data / "dncnn20"), []

    def measured(path: Path, rate: float, kappa: float) -> tuple:
        x = load_image(path)
        A = vj.fijl(0, x.shape, rate, kappa)
        return A, x, *vj.measure(0, A, x, 40)

    def paper(*setting: Any) -> float:
        A, x, y, noise_var = measured(*setting)
        # The baseline is granted its best iterate.
        errors = vj.solve(A, y, bank, noise_var, vj.Exact(), 10, truth=x).history.nmse
        return -10 * np.log10(errors.min() * np.mean(x**2))

    def default(*setting: Any) -> list[float]:
        A, x, y, _ = measured(*setting)
        sol = vj.solve(black_box(A), y, vj.dncnn())
        return [psnr(sol.x, x), tile_correlation(sol.error_map, (sol.x - x) ** 2)]

    def over_set11(run: Callable[..., Any], rate: float, kappa: float) -> np.ndarray:
        keys = {f"{run.__name__} {path.stem} {rate}": path for path in _set11(args.data)}
        return np.array([results.get(key, run, path, rate, kappa) for key, path in keys.items()])

    for rate, kappa in ((0.05, 1e3), (0.25, 10.0)):
        theirs, (ours, maps) = over_set11(paper, rate, kappa), over_set11(default, rate, kappa).T
        gains = ours - theirs
        means = (f"{theirs.mean():.2f}", f"{ours.mean():.2f}", f"{gains.mean():+.2f}")
        spreads = f"{gains.min():+.2f}, {gains.max():+.2f}", f"{maps.mean():.2f}, {maps.min():.2f}"
        rows.append((f"δ = {rate}, κ = {kappa:g}", *means, *spreads))
    columns = "paper (dB)", "default (dB)", "gain", "least, most", "error map: mean, least"
    print_table(("setting", *columns), rows)


def _timed(problem: tuple, denoiser: Denoiser, settings: dict) -> dict:
    A, x, y, _ = problem
    jax.clear_caches()
    return timed_solve(black_box(A), y, denoiser, x, **settings)


def speed(args: argparse.Namespace, results: Results) -> None:
    """Time to the paper's final PSNR less 0.1 dB, with each solver and each denoiser."""
    bank, rows = vj.load_dncnn(args.data / "dncnn20"), []
    for side in args.sides:
        problem = Setting(args.data, side, 1, "bundled").draw(0)
        adaptive = {"method": vj.AdaptiveCG(), "noise_var": problem[3], "max_iters": 12}
        # The machine's speed drifts, so the two ends of the headline ratio run back to back.
        runs = {
            "adaptive CG, DnCNN-20 (the paper)": (bank, adaptive),
            "default": (vj.dncnn(), {"repeats": 5}),
            "default solver, DnCNN-20": (bank, {"max_iters": 7}),
            "adaptive CG, `dncnn()`": (vj.dncnn(), adaptive | {"repeats": 3}),
        }
        curves = {
            name: results.get(f"{name} {side}", _timed, problem, *run) for name, run in runs.items()
        }
        paper = next(iter(curves.values()))
        target = paper["psnr"][-1] - 0.1
        for name, curve in curves.items():
            warm, sooner = time_to(curve, target), time_to(paper, target) / time_to(curve, target)
            times = (f"{warm:.2f}", f"{sooner:.1f}×", f"{warm + curve['compilation']:.1f}")
            rows.append((f"{side}²", name, f"{curve['psnr'][-1]:.2f}", *times))
    print_table(("size", "run", "final PSNR", "seconds", "sooner", "cold seconds"), rows)
