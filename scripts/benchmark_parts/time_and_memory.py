"""Where a solve's time and memory go, and how they grow."""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import jax.scipy.fft
import numpy as np
import scipy.fft
from benchmark_parts.timing import interleaved, seconds, timed_solve
from support.paper_setting import Setting
from support.problems import black_box, tile
from support.results import Results, print_table

import vampjax as vj


def transform(args: argparse.Namespace, results: Results) -> None:
    """FIJL's Aᵀ then A at N = 2²⁰ in float32, against the same through library DCTs."""
    A = vj.fijl(0, 2**20)
    y = jnp.ones(A.output_shape)
    arrays = (A.signs.astype("f4"), A.rows, A.singular_values, y)

    def with_scipy(signs, rows, values, y):
        spectrum = np.zeros_like(signs)
        spectrum[rows] = values * y
        x = signs * scipy.fft.idct(spectrum, norm="ortho", overwrite_x=True, workers=-1)
        return values * scipy.fft.dct(signs * x, norm="ortho", overwrite_x=True, workers=-1)[rows]

    @jax.jit
    def with_jax(signs, rows, values, y):
        spectrum = jnp.zeros_like(signs).at[rows].set(values * y)
        x = signs * jax.scipy.fft.idct(spectrum, norm="ortho")
        return values * jax.scipy.fft.dct(signs * x, norm="ortho")[rows]

    ours, on_host = jax.jit(lambda A, y: A(A.adjoint(y))), [np.asarray(a) for a in arrays]
    calls = {
        "vampjax": lambda: ours(A, y),
        "scipy.fft": lambda: with_scipy(*on_host),
        "jax.scipy.fft": lambda: with_jax(*arrays),
    }
    for call in calls.values():
        np.testing.assert_allclose(call(), A.singular_values**2, rtol=0.02, atol=1e-3)
    times = results.get("transform", interleaved, calls, 60)
    rows = [(name, f"{1e3 * t:.1f}", f"{t / times['vampjax']:.2f}×") for name, t in times.items()]
    print_table(("DCT", "ms", "against vampjax"), rows)


def _peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():
        # On Linux getrusage would start from the parent's peak.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _solve_tiled(data: Path, side: int) -> dict:
    x = np.tile(tile(data), (side // 1024,) * 2)
    A = vj.fijl(0, x.shape)
    y, repeats = vj.measure(0, A, x, 40)[0], 7 if side == 1024 else 1
    curve = timed_solve(black_box(A), y, vj.dncnn(), x, repeats, max_iters=4)
    return curve | {"bytes": _peak_bytes()}


def growth(args: argparse.Namespace, results: Results) -> None:
    """Time per iteration and peak memory of the default solve, from 1024² to 4096²."""

    def in_own_process(side: int) -> dict:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_solve_tiled, args.data, side).result()

    # The machine's speed drifts, so the small size runs on both sides of the large one.
    before, large, after = (
        results.get(f"growth {name}", in_own_process, side)
        for name, side in (("1024", 1024), ("4096", 4096), ("1024 again", 1024))
    )
    runs = {"1024²": (before, after), "4096²": (large,)}
    each = {
        size: np.mean([run["seconds"][-1] / len(run["seconds"]) for run in found])
        for size, found in runs.items()
    }
    peaks = {size: max(run["bytes"] for run in found) / 1e9 for size, found in runs.items()}
    rows = [
        (size, f"{each[size]:.2f}", f"{each[size] / each['1024²']:.1f}×", f"{peaks[size]:.2f}")
        for size in runs
    ]
    print_table(("size", "seconds per iteration", "growth", "peak GB"), rows)


def batch(args: argparse.Namespace, results: Results) -> None:
    """Ten realizations at 256² under `vmap`, against ten single solves."""
    x = Setting(args.data, 256, 1, "bundled").signal

    def realization(seed: jax.Array, denoiser) -> jax.Array:
        key = jax.random.key(seed)
        A = vj.fijl(key, x.shape)
        return vj.solve(black_box(A), vj.measure(key, A, x, 40)[0], denoiser).x

    single, mapped = jax.jit(realization), jax.jit(jax.vmap(realization, (0, None)))
    calls = {
        "ten single solves": lambda: [single(seed, vj.dncnn()) for seed in np.arange(10)],
        "vmap": lambda: mapped(np.arange(10), vj.dncnn()),
    }
    times = results.get("batch", interleaved, calls, 7)
    print_table(("run", "seconds"), [(name, f"{t:.2f}") for name, t in times.items()])


def _profile(data: Path) -> dict:
    A, x, y, _ = Setting(data, 512, 1, "bundled").draw(0)
    denoiser, square = vj.dncnn(), jnp.ones((2048, 2048))
    sol = vj.solve(black_box(A), y, denoiser)
    products = jax.jit(lambda A, y: jax.lax.fori_loop(0, 50, lambda _, v: A(A.adjoint(v)) * 0, y))
    block_b, matmul = jax.jit(lambda net, x: net.with_errors(x, 0.2)), jax.jit(jnp.matmul)
    calls = {
        "solve": lambda: vj.solve(black_box(A), y, denoiser),
        "denoiser": lambda: block_b(denoiser, x),
        "products": lambda: products(A, y),
        "matmul": lambda: matmul(square, square),
    }
    # XLA can count only the work of the Flax net, which the kernels do with fewer products.
    light, batch = denoiser.light, (x[None], jnp.ones(1), True)
    net = jax.jit(lambda params: light.net.apply(params, *batch, method="outputs"))
    return interleaved(calls, 5) | {
        "flops": net.lower(light.params).cost_analysis()["flops"],
        "iterations": sol.num_iters,
        "steps": sol.history.cg_steps.sum(),
    }


def profile(args: argparse.Namespace, results: Results) -> None:
    """The default solve at 512², split by timing its parts alone."""
    found = results.get("profile", _profile, args.data)
    parts = {
        f"denoiser, {found['iterations']} calls": found["iterations"] * found["denoiser"],
        f"A and Aᵀ in {found['steps']} CG steps": found["steps"] * found["products"] / 50,
    }
    parts["Lanczos run, checks, the audit and the rest"] = found["solve"] - sum(parts.values())
    rows = [(name, f"{t:.2f}", f"{t / found['solve']:.0%}") for name, t in parts.items()]
    print_table(("part", "seconds", "share"), rows)
    net, peak = found["flops"] / found["denoiser"] / 1e9, 2 * 2048**3 / found["matmul"] / 1e9
    print(f"Denoiser {net:.0f} GFLOP/s, matrix product {peak:.0f} GFLOP/s: {net / peak:.0%}\n")


def demo(args: argparse.Namespace, results: Results) -> None:
    """`vampjax demo` from start to exit, with an empty cache and then again."""

    def first_and_second() -> list[float]:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "vampjax", "demo"]
            options = {"cwd": folder, "check": True, "capture_output": True}
            options["env"] = os.environ | {"XDG_CACHE_HOME": folder}
            return [seconds(lambda: subprocess.run(command, **options).returncode) for _ in "12"]

    first, second = np.median(results.get("demo", lambda: [first_and_second() for _ in "123"]), 0)
    print(f"vampjax demo: {first:.1f} s, and {second:.1f} s the second time\n")
