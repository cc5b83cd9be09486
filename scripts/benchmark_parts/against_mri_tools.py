"""PSNR against time on a real brain scan, beside BART and SigPy."""

import argparse
import os
from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
from benchmark_parts.timing import interleaved, seconds, time_to
from matplotlib.ticker import LogLocator, NullFormatter
from real_data import bart
from real_data.scans import SCANS, Scan
from support.results import Results, print_table
from support.tuning import climb

import vampjax as vj

# The last is the default of vampjax and SigPy, and what scripts/real.py gives BART.
_BUDGETS = (6, 9, 12, 16, 20, 25, 35, 50, 100)
_Tool = Callable[[Scan, float, int], np.ndarray]


def _bart(scan: Scan, weight: float, iterations: int) -> np.ndarray:
    return bart.on_grid(*scan.kspace, weight, iterations, os.cpu_count())


def _sigpy(scan: Scan, weight: float, iterations: int) -> np.ndarray:
    import sigpy.mri  # slow to import

    kspace, maps = scan.kspace
    # As BART does, so that the two share their weights.
    unit = np.quantile(np.abs(scan.A.adjoint(scan.y)), 0.9)
    settings = {"max_iter": iterations, "show_pbar": False}
    return unit * sigpy.mri.app.L1WaveletRecon(kspace / unit, maps, weight, **settings).run()


def _ours(scan: Scan, _: float, iterations: int) -> np.ndarray:
    return np.asarray(vj.solve(scan.A, scan.y, vj.dncnn(), max_iters=iterations).x)


def _tuned(scan: Scan, tool: _Tool) -> float:
    def score(weight: float) -> float:
        return scan.score(tool(scan, weight, _BUDGETS[-1]))

    scores = climb(score, [bart.WEIGHTS], [(bart.WEIGHTS[len(bart.WEIGHTS) // 2],)])
    return max(scores, key=scores.get)[0]


def _race(scan: Scan, tools: dict[str, tuple[_Tool, float]], iterations: int) -> dict:
    scores = {}

    def runner(name: str, tool: _Tool, weight: float) -> Callable[[], None]:
        return lambda: scores.update({name: scan.score(tool(scan, weight, iterations))})

    times = interleaved({name: runner(name, *tool) for name, tool in tools.items()}, 3)
    return {name: (times[name], scores[name]) for name in tools}


def brain(args: argparse.Namespace, results: Results) -> None:
    """The Poisson-disc brain scan, solved afresh for each budget of iterations."""
    if not (args.data / "real").is_dir():
        print("Leaving the brain out: the data folder has no real/\n")
        return
    scan, peers = SCANS["brain, Poisson disc"](args.data / "real"), {"SigPy l1-wavelet": _sigpy}
    if bart.has_bart():
        peers = {bart.BART: _bart} | peers
    else:
        print("Leaving BART out: bart is not on the path")
    first = results.get("brain, first call", seconds, _ours, scan, 0, _BUDGETS[-1])
    tools = {"vampjax": (_ours, 0.0)}
    for name, tool in peers.items():
        tools[name] = tool, results.get(f"brain, weight of {name}", _tuned, scan, tool)
    races = [results.get(f"brain {list(tools)} {n}", _race, scan, tools, n) for n in _BUDGETS]
    curves = {
        name: dict(zip(("seconds", "psnr"), np.array([r[name] for r in races]).T, strict=True))
        for name in tools
    }

    figure, ax = plt.subplots(figsize=(5.5, 4), layout="constrained")
    ours, rows = curves["vampjax"], []
    for name, curve in curves.items():
        ax.plot(curve["seconds"], curve["psnr"], "k.-" if curve is ours else ".-", label=name)
        took, final, against = curve["seconds"][-1], curve["psnr"][-1], ("", "", "")
        if curve is not ours:
            times = time_to(ours, final), ours["seconds"][-1]
            against = f"{tools[name][1]:.2g}", *(f"{time / took:.2f}×" for time in times)
        rows.append((name, f"{final:.2f}", f"{max(curve['psnr']):.2f}", f"{took:.1f}", *against))
    ax.set(title="brain", xscale="log", xlabel="seconds", ylabel="PSNR (dB)")
    ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
    ax.xaxis.set_major_formatter("{x:g}")
    ax.grid(alpha=0.3)
    ax.legend(fontsize=8)
    figure.savefig(results.path.with_name("brain.png"), dpi=90)
    columns = "final PSNR", "best", "seconds", "weight", "our time to pass it", "to finish"
    print_table(("tool", *columns), rows)
    print(f"Our first call, with compilation: {first:.1f} s\n")
