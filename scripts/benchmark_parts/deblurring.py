"""What the FFT saves the second stage under a circular convolution."""

import argparse
import itertools
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from benchmark_parts.timing import interleaved, seconds
from blurs import KERNELS
from support.problems import load_image, psnr
from support.results import Results, print_table

import vampjax as vj
from vampjax.default import circulant

BLURS = {"Gaussian": KERNELS[0](1.6), "disc": KERNELS[1](1.6)}
WAYS = "plain", "FFT"


def _compare(data: Path, kernel: np.ndarray, snr_db: float) -> dict:
    x = load_image(data / "set11" / "man.png")
    A = vj.convolution(kernel / kernel.sum(), x.shape)
    y = vj.measure(0, A, x, snr_db)[0]

    def solve(way: str) -> vj.Solution:
        unaided = mock.patch.object(circulant, "found_in", return_value=None)
        with unaided if way == "plain" else nullcontext():
            return vj.solve(A, y, vj.dncnn())

    first = {way: seconds(solve, way) for way in WAYS}
    times = interleaved({way: partial(solve, way) for way in WAYS}, 3)
    solutions = {way: solve(way) for way in WAYS}
    return {
        "seconds": times,
        "compilation": {way: first[way] - times[way] for way in WAYS},
        "steps": {way: sol.history.cg_steps.sum() for way, sol in solutions.items()},
        "psnr": {way: psnr(sol.x, x) for way, sol in solutions.items()},
    }


def deblurring(args: argparse.Namespace, results: Results) -> None:
    """A 512² picture under a blur that wraps, with plain CG and with the FFT."""
    rows, runs = [], []
    for (name, kernel), snr_db in itertools.product(BLURS.items(), (30, 45)):
        runs.append(run := results.get(f"{name} at {snr_db}", _compare, args.data, kernel, snr_db))
        pairs = (
            ", ".join(format(run[key][way], style) for way in WAYS)
            for key, style in (("psnr", ".2f"), ("steps", "d"), ("seconds", ".1f"))
        )
        gain = run["seconds"]["plain"] / run["seconds"]["FFT"]
        rows.append((name, snr_db, *pairs, f"{gain:.1f}×"))
    print_table(("kernel", "SNR (dB)", "PSNR: plain, FFT", "CG steps", "seconds", "faster"), rows)
    plain, again = (runs[0]["compilation"][way] for way in WAYS)
    print(f"Compilation: {plain:.1f} s, and {again:.1f} s for the stage again with the FFT\n")
