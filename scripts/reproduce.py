"""Reproduce the paper's experiments. Results are saved as they arrive, and a second run resumes."""

import argparse
import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from benchmark_parts.timing import time_to, timed_solve
from matplotlib.axes import Axes
from reproduce_parts.oracle import watch
from reproduce_parts.realizations import Lab
from support.origin import origin
from support.paper_setting import KAPPA, Setting
from support.problems import PAPER_METHODS, black_box, decibels, prediction_gap
from support.results import Results, print_table

import vampjax as vj
from vampjax.theory import closed_form

SETTINGS = {
    "quick": (64, 2, "bundled"),
    "published": (512, 10, "bundled"),
    "paper": (1024, 10, "paper"),
}
RULES = {
    "both rules": (vj.AdaptiveCG(), 12),
    "first rule only": (vj.AdaptiveCG(min_gain=math.inf), 30),
}
# Each method with the iterations that it needs to settle.
MAIN_METHODS = {
    "VAMP": (vj.Exact(), 8),
    "CG-VAMP B": (vj.CG(5), 8),
    "adaptive CG": RULES["both rules"],
    "WS quadrature": (vj.WarmCG(5), 25),
}
_MPMATH_ITERATIONS, _SPARSE_ITERATIONS = 16, 25


def _axes(count: int, **shared: object) -> list[Axes]:
    size = (max(4.4 * count, 6), 3.8)
    axes = plt.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0]
    for ax in axes:
        ax.set(**{"xlabel": "iteration", "ylabel": "NMSE (dB)", **shared})
        ax.grid(alpha=0.3)
    return list(axes)


def _draw(ax: Axes, run: dict, label: str, style: str = ".-", **options: object) -> str:
    """Plot the mean NMSE while any realization is sound, and describe its end."""
    curve, sound = decibels(run["nmse"].mean(0)), run["sound"]
    ax.plot(1 + np.arange(sound.max()), curve[: sound.max()], style, label=label, **options)
    lost = sound[sound < len(curve)]
    note = f" ({len(lost)} lost, at {np.median(lost) + 1:.0f})" if len(lost) else ""
    return f"{curve[-1]:.2f}{note}"


def cold(lab: Lab) -> None:
    """1. CG-VAMP A against B, for several step counts."""
    (ax,), rows = _axes(1), []
    for index, steps in enumerate((2, 5, 10, 15, 30)):
        rows.append([steps])
        for name, correction, style in (("A", "moments", "x--"), ("B", "recursive", ".-")):
            run = lab.simulate(vj.CG(steps, correction), 8)
            rows[-1].append(_draw(ax, run, f"{name}, {steps} steps", style, color=f"C{index}"))
    print_table(("steps", "CG-VAMP A", "CG-VAMP B"), rows)


def steps(lab: Lab) -> None:
    """2. Adaptive CG's steps per iteration, with one stopping rule and with both."""
    (ax,), rows = _axes(1, ylabel="CG steps"), []
    for name, (method, iterations) in RULES.items():
        counts = lab.simulate(method, iterations, double=False)["steps"].mean(0)
        ax.plot(1 + np.arange(iterations), counts, ".-", label=name)
        rows.append((name, ", ".join(f"{count:.0f}" for count in counts)))
    print_table(("rule", "mean steps per iteration"), rows)


def time(lab: Lab) -> None:
    """3. Adaptive CG's NMSE against time. Run it on an idle machine."""

    def clock(method: vj.AdaptiveCG, iterations: int, seed: int) -> np.ndarray:
        A, x, y, noise_var = lab.setting.draw(seed)
        settings = {"noise_var": noise_var, "method": method, "max_iters": iterations, "tol": 0}
        times = timed_solve(A, y, lab.setting.denoiser, x, **settings)["seconds"]
        return np.pad(times, (0, iterations - len(times)), mode="edge")

    (ax,), curves = _axes(1, xlabel="seconds"), {}
    for name, run in RULES.items():
        seeds = range(min(lab.setting.realizations, 3))
        times = [lab.get(f"{name} clock {seed}", clock, *run, seed, double=False) for seed in seeds]
        errors = decibels(lab.simulate(*run, double=False)["nmse"].mean(0))
        ax.plot(np.mean(times, axis=0), errors, ".-", label=name)
        curves[name] = {"seconds": np.mean(times, axis=0), "psnr": -errors}
    final = min(curve["psnr"].max() for curve in curves.values())
    rows = [
        (f"{gap} dB", *(f"{time_to(curve, final - gap):.2f} s" for curve in curves.values()))
        for gap in (1, 0.5, 0.1)
    ]
    print_table(("within", *curves), rows)


def warm(lab: Lab) -> None:
    """4. VAMP, CG-VAMP B and every warm-started variant, at three condition numbers."""
    runs = {name: MAIN_METHODS[name] for name in ("VAMP", "CG-VAMP B")}
    runs |= {name: (method, 25) for name, method in PAPER_METHODS.items() if "WS" in name}
    kappas, axes = (1e2, 1e3, 1e4), _axes(3)
    rows = [
        (
            name,
            *(_draw(ax, lab.simulate(*run, k), name) for ax, k in zip(axes, kappas, strict=True)),
        )
        for name, run in runs.items()
    ]
    for ax, kappa in zip(axes, kappas, strict=True):
        ax.set_title(f"κ = {kappa:g}")
    print_table(("method", *(f"κ = {kappa:g}" for kappa in kappas)), rows)


def _closed_forms(setting: Setting, steps: int, seed: int) -> dict:
    """The oracle v_AB of a warm-started run, and its closed forms given that run's true Ψ."""
    A, x, y, noise_var = setting.draw(seed)
    run = watch(A, x, y, setting.denoiser, noise_var, vj.WarmCG(steps), 25)
    eigenvalues = np.asarray(A.singular_values / run.gain) ** 2
    # Means of runs of eigenvalues stand in for all M, which mpmath could not afford.
    groups = np.array_split(eigenvalues, min(len(eigenvalues), 1000))
    nodes = closed_form.Nodes(*np.array([(g.mean(), len(g) / x.size) for g in groups]).T)
    found = {"oracle": run.true_v_ab}
    found["quadrature, float64"] = closed_form.limits(nodes, run.psi, run.v_w, steps).v_ab
    if seed == 0:
        psi = run.psi[:_MPMATH_ITERATIONS, :_MPMATH_ITERATIONS] if steps > 1 else run.psi
        with closed_form.precision(64) as exact, np.errstate(all="ignore"):
            moments = closed_form.moments_of(*map(exact, nodes), 2 * len(psi) * steps + 6)
            for name, convert in (("float64", np.float64), ("64 digits", lambda v: v)):
                basis = closed_form.Moments(convert(moments))
                limits = closed_form.limits(basis, convert(exact(psi)), run.v_w, steps)
                found[f"moments, {name}"] = limits.v_ab.astype(float)
    return found


def evolution(lab: Lab) -> None:
    """5. The error of the warm-start state evolution's v_AB, at 1 and 5 steps."""
    rows = []
    for ax, steps in zip(_axes(2, ylabel="(v − v̂)²/v²", yscale="log"), (1, 5), strict=True):
        runs = [
            lab.get(f"closed forms {steps} {seed}", _closed_forms, lab.setting, steps, seed)
            for seed in range(lab.setting.realizations)
        ]
        for name in sorted(runs[0].keys() - {"oracle"}, reverse=True):
            ratios = [np.divide(r[name], r["oracle"][: len(r[name])]) for r in runs if name in r]
            length = min(map(len, ratios))
            errors = np.nan_to_num(np.mean([(1 - r[:length]) ** 2 for r in ratios], 0), nan=np.inf)
            ax.plot(1 + np.arange(length), np.clip(errors, 1e-6, 10), ".-", label=name)
            sound = int(np.argmax(np.append(errors, 1) > 0.05))
            held = f"all {length}" if sound == length else sound
            rows.append((steps, name, held, f"{errors[:sound].max(initial=0):.1e}"))
        ax.set_title(f"{steps} CG step{'s' * (steps > 1)}")
    print_table(("steps", "form", "iterations with error under 0.05", "largest error there"), rows)


def prediction(lab: Lab) -> None:
    """`state_evolution` against the mean of solves, on the image and on a sparse signal."""
    sparse = Lab(dataclasses.replace(lab.setting, denoiser_name="sparse"), lab.results)
    runs = MAIN_METHODS | {"WS quadrature": (vj.WarmCG(5), 50)}
    rows = [[name] for name in runs]

    def predict(setting: Setting, method: object, iterations: int, kappa: float) -> np.ndarray:
        A, x, _, noise_var = setting.draw(0, kappa)
        A = A if method == vj.Exact() else black_box(A)
        return vj.state_evolution(A, x, setting.denoiser, noise_var, method, iterations).nmse

    problems = (("image", lab, KAPPA, 0), ("sparse signal", sparse, 100.0, _SPARSE_ITERATIONS))
    for ax, (title, source, kappa, least) in zip(_axes(2), problems, strict=True):
        for index, (name, (method, iterations)) in enumerate(runs.items()):
            run, double = (method, max(iterations, least)), name != "adaptive CG"
            simulated = source.simulate(*run, kappa, double)
            expected = source.get(f"SE {run}", predict, source.setting, *run, kappa, double=double)
            _draw(ax, simulated, name, ".", color=f"C{index}")
            ax.plot(1 + np.arange(run[1]), decibels(expected), color=f"C{index}", linewidth=1)
            gap = prediction_gap(decibels(expected), decibels(simulated["nmse"].mean(0)))
            sound = simulated["sound"].min()
            rows[index].append(f"{gap[:sound].max():.2f} over {sound} iterations")
        ax.set_title(f"{title}: solves (dots) and prediction")
    print_table(("method", "largest gap, image (dB)", "sparse (dB)"), rows)


def methods(lab: Lab, without: Sequence[str] = ()) -> None:
    """The stable methods side by side, in float32."""
    (ax,) = _axes(1)
    rows = [
        (name, run[1], _draw(ax, lab.simulate(*run, double=False), name))
        for name, run in MAIN_METHODS.items()
        if name not in without
    ]
    print_table(("method", "iterations", "NMSE (dB)"), rows)


def main() -> None:
    experiments = (cold, steps, time, warm, evolution, prediction, methods)
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="EXPERIMENT")
    for experiment in experiments:
        command = commands.add_parser(experiment.__name__, help=experiment.__doc__)
        command.set_defaults(experiment=experiment)
        add = command.add_argument
        add("data", type=Path, help="the folder that holds set11/ and dncnn20/")
        add("--setting", choices=SETTINGS, default="published", help=f"presets: {SETTINGS}")
        add("--side", type=int, choices=(64, 128, 256, 512, 1024))
        add("--realizations", type=int)
        add("--denoiser", choices=("bundled", "paper"))
        add("--output", type=Path, default=Path("results"), help="folder for data and figures")
        if experiment is methods:
            add("--without", nargs="+", choices=MAIN_METHODS, default=(), help="methods to skip")
    args = parser.parse_args()

    chosen = zip((args.side, args.realizations, args.denoiser), SETTINGS[args.setting], strict=True)
    setting = Setting(args.data, *(given or preset for given, preset in chosen))
    name = f"{setting.side}-{setting.denoiser_name}"
    options = {"without": args.without} if "without" in args else {}
    results = Results(args.output / f"reproduce-{name}.json", origin(args.data))
    args.experiment(Lab(setting, results), **options)
    plt.gcf().axes[-1].legend(fontsize=8)
    figure = args.output / f"{args.experiment.__name__}-{name}.png"
    plt.savefig(figure, dpi=90)
    print(f"Wrote {figure}")


if __name__ == "__main__":
    main()
