"""PSNR against time for other tools, each tuned on the true image."""

import argparse
import json
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from benchmark_parts.timing import time_to, timed_solve
from support.admm_and_amp import admm_penalty, d_amp, pnp_admm
from support.paper_setting import Setting
from support.problems import black_box, psnr
from support.results import Results, print_table
from support.tuning import climb

import vampjax as vj


def _scanned(solver, A, x, y, denoiser, first: tuple, last: tuple) -> dict:
    """Time one of our peers, whose iterations all cost the same."""
    arguments = (A, y, denoiser, *first, x)
    compiled = solver.lower(*arguments, *last).compile()
    start = time.perf_counter()
    scores = np.nan_to_num(np.asarray(compiled(*arguments)), nan=-99, neginf=-99)
    elapsed = time.perf_counter() - start
    return {"seconds": elapsed * np.arange(1, len(scores) + 1) / len(scores), "psnr": scores}


def _admm(
    args, A, x, y, noise_var, sigma: float, penalty: float, ramp: int, cg_steps: int, nets: str
) -> dict:
    """The noise level falls from 500 to `sigma` over the first `ramp` iterations."""
    iterations = 100
    sigmas = np.concatenate([np.geomspace(500, sigma, ramp), np.full(iterations - ramp, sigma)])
    first = (sigmas / 255, admm_penalty(penalty, sigmas, noise_var))
    denoiser = vj.dncnn().steady if nets == "calmer" else vj.dncnn()
    return _scanned(pnp_admm, A, x, y, denoiser, first, (iterations, cg_steps))


def _d_amp(args, A, x, y, noise_var, damping: float) -> dict:
    return _scanned(d_amp, A, x, y, vj.dncnn(), (damping,), (100,))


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


def _scico(args, A, x, y, noise_var, penalty: float, sigma: float, layers: int) -> dict:
    # Its strongest nets expect σ = 51, so the image is scaled to give them any other level.
    settings = {"variant": f"{layers}H", "scale": 51 / sigma, "cg_steps": 40}
    settings["penalty"] = admm_penalty(penalty, sigma, noise_var)
    settings["iterations"] = {6: 30, 17: 15}[layers]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "problem.npz"
        np.savez(path, x=x, y=y, signs=A.signs, rows=A.rows, singular_values=A.singular_values)
        script = Path(__file__).with_name("scico_admm.py")
        command = [args.scico_python, script, path, json.dumps(settings)]
        environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
        return json.loads(subprocess.check_output(command, env=environment))


class Peer(NamedTuple):
    run: Callable[..., dict]
    ladders: dict[str, tuple]
    starts: list[tuple]


# σ is out of 255, penalties are in units of v_w/σ², and TV's weight is in units of v_w.
_SIGMAS, _PENALTIES = (25, 35, 50, 80, 120, 180), (0.1, 0.3, 1, 3, 10, 30, 100)
PEERS = {
    "ADMM, `dncnn()`": Peer(
        _admm,
        {
            "σ": _SIGMAS,
            "penalty": _PENALTIES,
            "ramp": (0, 20, 50, 90),
            "CG steps": (5, 15, 40, 120),
            "nets": ("calmer", "sharper"),
        },
        [(80, 10, 0, 15, "calmer"), (80, 30, 0, 40, "calmer"), (120, 10, 0, 40, "sharper")],
    ),
    "D-AMP, `dncnn()`": Peer(
        _d_amp, {"damping": (1, 0.5, 0.2, 0.1, 0.05, 0.02)}, [(0.2,), (0.05,)]
    ),
    "PyLops TV": Peer(
        _total_variation,
        {"threshold": (0.01, 0.03, 0.1, 0.3, 1), "weight": (1.5, 5, 15, 45, 135, 400)},
        [(0.1, 45)],
    ),
    "SCICO ADMM": Peer(
        _scico, {"penalty": _PENALTIES, "σ": _SIGMAS, "layers": (6, 17)}, [(3, 35, 6)]
    ),
}


def _tuned(
    args: argparse.Namespace, results: Results, name: str, problem: tuple, known: tuple | None
) -> dict[tuple, dict]:
    """The curve of each setting tried in tuning a peer, or only of its `known` best."""
    peer, side = PEERS[name], len(problem[1])
    label = f"{name} by {args.scico_python}" if peer.run is _scico else name

    def curve(*point: float) -> dict:
        return results.get(f"{label} {side} {point}", peer.run, args, *problem, *point)

    def score(*point: float) -> float:
        return max(curve(*point)["psnr"])

    points = [known] if known else climb(score, list(peer.ladders.values()), peer.starts)
    return {point: curve(*point) for point in points}


def peers(args: argparse.Namespace, results: Results) -> None:
    """PSNR against time for other tools. The first size tunes them, and the others use its best."""
    figure, (axes,) = plt.subplots(
        1, len(args.sides), figsize=(5.5 * len(args.sides), 4), layout="constrained", squeeze=False
    )
    entrants, rows, best = dict(PEERS), [], {}
    if args.scico_python is None:
        print("Leaving SCICO out: give --scico-python")
        del entrants["SCICO ADMM"]
    for ax, side in zip(axes, args.sides, strict=True):
        A, x, y, _ = problem = Setting(args.data, side, 1, "bundled").draw(0)
        ours = results.get(f"vampjax {side}", timed_solve, black_box(A), y, vj.dncnn(), x, 5)
        ax.plot(ours["seconds"], ours["psnr"], "k.-", label="vampjax default")
        for name, peer in entrants.items():
            curves = _tuned(args, results, name, problem, best.get(name))
            point = best[name] = max(curves, key=lambda point: max(curves[point]["psnr"]))
            top = max(curves[point]["psnr"])
            target = top - 0.1
            theirs = min(time_to(curve, target) for curve in curves.values())
            setting = ", ".join(f"{k} {v}" for k, v in zip(peer.ladders, point, strict=True))
            quality = (f"{top:.2f}", f"{ours['psnr'][-1]:.2f}")
            times = (f"{theirs:.1f}", f"{time_to(ours, target):.2f}")
            rows.append((f"{side}²", name, setting, *quality, *times))
            ax.plot(curves[point]["seconds"], curves[point]["psnr"], label=name.replace("`", ""))
        ax.set(title=f"{side}²", xscale="log", xlabel="seconds", ylabel="PSNR (dB)")
        ax.set_ylim(12, ours["psnr"][-1] + 1)
        ax.grid(alpha=0.3)
    axes[0].legend(fontsize=8)
    figure.savefig(results.path.with_name("peers.png"), dpi=90)
    header = ("size", "peer", "best setting", "its PSNR", "ours", "its seconds", "ours to there")
    print_table(header, rows)
