"""Quality and speed against the paper's configuration and against other tools."""

import argparse
import itertools
import json
import subprocess
import tempfile
import time
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from experiments import Setting
from peers import d_amp, pnp_admm
from problems import black_box, load_image, psnr
from results import Results, print_table
from timing import time_to, timed_solve

import vampjax as vj
from vampjax.denoisers.divergence import Denoiser


def denoising(args: argparse.Namespace, results: Results) -> None:
    """Each denoiser's mean PSNR over set11, with unclipped Gaussian noise. Times nothing."""
    images = [load_image(path) for path in sorted((args.data / "set11").glob("*.png"))]

    def score(denoiser: Denoiser, sigma: float) -> float:
        rng = np.random.default_rng(0)
        pairs = ((x + sigma * rng.standard_normal(x.shape, np.float32), x) for x in images)
        return np.mean([psnr(denoiser(noisy, sigma**2), x) for noisy, x in pairs])

    sigmas = (1, 5, 15, 25, 50, 90, 200, 500, 1500)
    denoisers = {"`dncnn()`": vj.dncnn(), "DnCNN-20": vj.load_dncnn(args.data / "dncnn20")}
    rows = [
        (name, *(f"{results.get(f'{name} σ={s}', score, denoiser, s / 255):.2f}" for s in sigmas))
        for name, denoiser in denoisers.items()
    ]
    print_table(("σ (of 255)", *map(str, sigmas)), rows)


def quality(args: argparse.Namespace, results: Results) -> None:
    """Mean PSNR over set11, against exact VAMP with the paper's DnCNN. Times nothing."""
    bank, rows = vj.load_dncnn(args.data / "dncnn20"), []

    def recover(path: Path, rate: float, kappa: float, is_paper: bool) -> float:
        x = load_image(path)
        A = vj.fijl(0, x.shape, rate, kappa)
        y, noise_var = vj.measure(0, A, x, 40)
        if not is_paper:
            return psnr(vj.solve(black_box(A), y, vj.dncnn()).x, x)
        # The baseline is granted its best iterate.
        errors = vj.solve(A, y, bank, noise_var, vj.Exact(), 10, truth=x).history.nmse
        return -10 * np.log10(errors.min() * np.mean(x**2))

    paths = sorted((args.data / "set11").glob("*.png"))
    for rate, kappa in ((0.05, 1e3), (0.25, 10.0)):
        paper, ours = (
            np.array(
                [
                    results.get(f"{name} {p.stem} {rate}", recover, p, rate, kappa, name == "paper")
                    for p in paths
                ]
            )
            for name in ("paper", "default")
        )
        gains = ours - paper
        means = (f"{paper.mean():.2f}", f"{ours.mean():.2f}", f"{gains.mean():+.2f}")
        rows.append(
            (f"δ = {rate}, κ = {kappa:g}", *means, f"{gains.min():+.2f}, {gains.max():+.2f}")
        )
    print_table(("setting", "paper (dB)", "default (dB)", "gain", "least, most"), rows)


def _problem(args: argparse.Namespace, side: int) -> tuple:
    return Setting(args.data, side, 1, "bundled").draw(0)


def _default(A: vj.Operator, x: jax.Array, y: jax.Array) -> dict:
    jax.clear_caches()
    return timed_solve(black_box(A), y, vj.dncnn(), x, repeats=3)


def speed(args: argparse.Namespace, results: Results) -> None:
    """Time to the paper's final PSNR less 0.1 dB, with each solver and each denoiser."""
    bank, rows = vj.load_dncnn(args.data / "dncnn20"), []
    for side in args.sides:
        A, x, y, noise_var = _problem(args, side)
        adaptive = {"method": vj.AdaptiveCG(), "noise_var": noise_var, "max_iters": 12}
        runs = {
            "adaptive CG, DnCNN-20 (the paper)": (bank, adaptive),
            "default solver, DnCNN-20": (bank, {"max_iters": 7}),
            "adaptive CG, `dncnn()`": (vj.dncnn(), adaptive),
        }
        curves = {
            name: results.get(
                f"{name} {side}",
                lambda denoiser, settings, A=A, x=x, y=y: timed_solve(
                    black_box(A), y, denoiser, x, **settings
                ),
                *run,
            )
            for name, run in runs.items()
        }
        curves["default call"] = results.get(f"default {side}", _default, A, x, y)
        paper = next(iter(curves.values()))
        target = paper["psnr"][-1] - 0.1
        for name, curve in curves.items():
            warm, sooner = time_to(curve, target), time_to(paper, target) / time_to(curve, target)
            times = (f"{warm:.2f}", f"{sooner:.1f}×", f"{warm + curve['compilation']:.1f}")
            rows.append((f"{side}²", name, f"{curve['psnr'][-1]:.2f}", *times))
    print_table(("size", "run", "final PSNR", "seconds", "sooner", "cold seconds"), rows)


def _scanned(solver, A, x, y, first: tuple, last: tuple) -> dict:
    """Time one of our peers, whose iterations all cost the same."""
    arguments = (A, y, vj.dncnn(), *first, x)
    compiled = solver.lower(*arguments, *last).compile()
    start = time.perf_counter()
    scores = np.nan_to_num(np.asarray(compiled(*arguments)), nan=-99)
    elapsed = time.perf_counter() - start
    return {"seconds": elapsed * np.arange(1, len(scores) + 1) / len(scores), "psnr": scores}


def _admm(args, A, x, y, noise_var, sigma: float, penalty: float, cg_steps: int) -> dict:
    first = (sigma / 255, penalty * float(noise_var) * (255 / sigma) ** 2)
    return _scanned(pnp_admm, A, x, y, first, (30, cg_steps))


def _d_amp(args, A, x, y, noise_var, damping: float) -> dict:
    return _scanned(d_amp, A, x, y, (damping,), (40,))


def _total_variation(args, A, x, y, noise_var, threshold: float, weight: float) -> dict:
    import pylops

    x, curve = np.asarray(x), {"seconds": [], "psnr": []}
    operator = pylops.FunctionOperator(
        lambda v: np.asarray(A(v.reshape(x.shape).astype("f4"))),
        lambda v: np.ravel(A.adjoint(v.astype("f4"))),
        y.size,
        x.size,
        dtype="f4",
    )
    ones = operator @ np.ones(x.size, "f4")
    operator.H @ ones  # compiles
    start = time.perf_counter()

    def record(estimate: np.ndarray) -> None:
        curve["seconds"].append(time.perf_counter() - start)
        curve["psnr"].append(psnr(estimate.reshape(x.shape), x))

    pylops.optimization.sparsity.splitbregman(
        operator,
        np.asarray(y),
        [pylops.FirstDerivative(x.shape, axis, kind="backward", dtype="f4") for axis in (0, 1)],
        x0=np.full(x.size, ones @ y / (ones @ ones), "f4"),
        niter_outer=30,
        niter_inner=1,
        mu=threshold**2 / (weight * float(noise_var)),
        epsRL1s=[threshold] * 2,
        callback=record,
        iter_lim=30,
    )
    return curve


def _scico(args, A, x, y, noise_var, variant: str, penalty: float) -> dict:
    sigma = {"L": 0.06, "M": 0.1, "H": 0.2}[variant[-1]]
    settings = {"variant": variant, "penalty": penalty * float(noise_var) / sigma**2}
    settings |= {"cg_steps": 40, "iterations": 25 if variant[0] == "6" else 12}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "problem.npz"
        np.savez(path, x=x, y=y, signs=A.signs, rows=A.rows, singular_values=A.singular_values)
        script = Path(__file__).with_name("scico_peer.py")
        command = [args.scico_python, script, path, json.dumps(settings)]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


# Each peer with its grid. Penalties are in units of v_w/σ², and TV's weight in units of v_w.
PEERS = {
    "ADMM, `dncnn()`": (_admm, [(50, 80, 120), (1, 3, 10), (40, 120)]),
    "D-AMP, `dncnn()`": (_d_amp, [(1, 0.5, 0.2, 0.1)]),
    "PyLops TV": (_total_variation, [(0.03, 0.1, 0.3), (15, 45, 135)]),
    "SCICO ADMM": (_scico, [("6H", "17H"), (2, 8, 32)]),
}


def peers(args: argparse.Namespace, results: Results) -> None:
    """PSNR against time for other tools. The first size tunes them, and the others use its best."""
    figure, (axes,) = plt.subplots(
        1, len(args.sides), figsize=(5.5 * len(args.sides), 4), layout="constrained", squeeze=False
    )
    grids = {name: list(itertools.product(*grid)) for name, (_, grid) in PEERS.items()}
    if args.scico_python is None:
        print("Leaving SCICO out: give --scico-python")
        del grids["SCICO ADMM"]
    rows = []
    for ax, side in zip(axes, args.sides, strict=True):
        problem = _problem(args, side)
        ours = results.get(f"default {side}", _default, *problem[:3])
        ax.plot(ours["seconds"], ours["psnr"], "k.-", label="vampjax default")
        for name, grid in grids.items():
            curves = {
                point: results.get(f"{name} {side} {point}", PEERS[name][0], args, *problem, *point)
                for point in grid
            }
            best = max(curves, key=lambda point, curves=curves: max(curves[point]["psnr"]))
            peak, grids[name] = max(curves[best]["psnr"]), [best]
            theirs = min(time_to(curve, peak - 0.1) for curve in curves.values())
            times = (f"{theirs:.1f}", f"{time_to(ours, peak - 0.1):.2f}")
            rows.append((f"{side}²", name, best, f"{peak:.2f}", f"{ours['psnr'][-1]:.2f}", *times))
            ax.plot(curves[best]["seconds"], curves[best]["psnr"], label=name.replace("`", ""))
        ax.set(title=f"{side}²", xscale="log", xlabel="seconds", ylabel="PSNR (dB)")
        ax.set_ylim(12, None)
        ax.grid(alpha=0.3)
    axes[0].legend(fontsize=8)
    figure.savefig(results.path.with_name("peers.png"), dpi=90)
    header = ("size", "peer", "best setting", "its PSNR", "ours", "its seconds", "ours to there")
    print_table(header, rows)
