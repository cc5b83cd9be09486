"""Where a solve's time and memory go, and how they grow."""

import argparse
import itertools
import multiprocessing
import os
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
from benchmark_parts.timing import interleaved, seconds
from benchmark_parts.versions import FIRST_RELEASE, laid_out, run_with
from support.paper_setting import Setting
from support.problems import black_box, tile
from support.results import Results, print_table

import vampjax as vj

# Copies of the tile along each side, and solves. The machine's speed drifts, so the small size runs
# on both sides of the large one.
_GROWTH_RUNS = {"1024": ("1", "5"), "4096": ("4", "1"), "1024 again": ("1", "5")}
_GROWTH_TURNS = 3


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


def growth(args: argparse.Namespace, results: Results) -> None:
    """Time per iteration and peak memory from 1024² to 4096², beside the first release's."""
    versions, rows = {"now": "vampjax", "then": f"at {FIRST_RELEASE}"}, []
    turns = {version: [] for version in versions}
    with laid_out() as folder:
        np.save(path := folder / "tile.npy", tile(args.data))
        for turn, version in itertools.product(range(_GROWTH_TURNS), versions):
            solve = folder / version, "tiled_solve.py", path
            before, large, after = (
                results.get(f"growth {version} {name} {turn}", run_with, *solve, *counts)
                for name, counts in _GROWTH_RUNS.items()
            )
            turns[version].append([np.mean([before, after], 0), large])
    for version, label in versions.items():
        times, peaks = np.moveaxis(turns[version], -1, 0)
        low, middle, high = np.quantile(times[:, 1] / times[:, 0], (0, 0.5, 1))
        cells = (f"{value:.2f}" for value in (*np.median(times, 0), *np.median(peaks, 0) / 1e9))
        rows.append((label, *cells, f"{middle:.1f}× ({low:.1f} to {high:.1f})"))
    print_table(("version", "1024² seconds", "4096²", "1024² peak GB", "4096²", "growth"), rows)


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


def _profile(data: Path, with_kernels: bool) -> dict:
    if not with_kernels:
        os.environ["VAMPJAX_NO_KERNELS"] = "1"
    A, x, y, _ = Setting(data, 512, 1, "bundled").draw(0)
    denoiser = vj.dncnn()
    sol = vj.solve(black_box(A), y, denoiser)
    products = jax.jit(lambda A, y: jax.lax.fori_loop(0, 50, lambda _, v: A(A.adjoint(v)) * 0, y))
    block_b = jax.jit(lambda net, x: net.with_errors(x, 0.2))
    calls = {
        "solve": lambda: vj.solve(black_box(A), y, denoiser),
        "denoiser": lambda: block_b(denoiser, x),
        "products": lambda: products(A, y),
    }
    times, steps = interleaved(calls, 7), int(sol.history.cg_steps.sum())
    parts = int(sol.num_iters) * times["denoiser"], steps * times["products"] / 50
    seconds = *parts, times["solve"] - sum(parts), times["solve"]
    return {"seconds": seconds, "iterations": sol.num_iters, "steps": steps}


def profile(args: argparse.Namespace, results: Results) -> None:
    """The default solve at 512², split by timing its parts alone, with and without the kernels."""

    def in_own_process(with_kernels: bool) -> dict:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_profile, args.data, with_kernels).result()

    found, plain = (results.get(f"profile {use}", in_own_process, use) for use in (True, False))
    names = (
        f"denoiser, {found['iterations']} calls",
        f"A and Aᵀ in {found['steps']} CG steps",
        "Lanczos run, checks, the audit and the rest",
        "all",
    )
    rows = [
        (name, f"{t:.2f}", f"{t / found['seconds'][-1]:.0%}", f"{without / t:.1f}×")
        for name, t, without in zip(names, found["seconds"], plain["seconds"], strict=True)
    ]
    print_table(("part", "seconds", "share", "without the C++ kernels"), rows)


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
