"""Measure an image, recover it, and draw the result."""

import argparse
import time
from importlib import resources
from pathlib import Path

import numpy as np

import vampjax as vj
from vampjax.archive import atomic_path
from vampjax.cli.common import (
    add_measurement_options,
    check_measurement_options,
    exit_code,
    psnr,
    sides,
)
from vampjax.cli.targets import check_targets
from vampjax.files import read_image


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("image", nargs="?", type=Path, help="by default a bundled photograph")
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("vampjax-demo.png"), help="default %(default)s"
    )
    add_measurement_options(parser)


def run(args: argparse.Namespace) -> int:
    check_targets([args.output], [args.image])
    if args.output.suffix.lower() not in (".png", ".jpg", ".pdf", ".svg"):
        raise ValueError(f"cannot draw to {args.output}: end it in .png, .jpg, .pdf or .svg")
    with resources.as_file(resources.files("vampjax") / "data" / "camera.png") as camera:
        x = read_image(args.image or camera, grey=args.grey)
    check_measurement_options(args, x.size)
    A = vj.fijl(args.seed, x.shape, args.rate, args.condition_number)
    y, noise_var = vj.measure(args.seed, A, x, args.snr)
    size = sides(x.shape)
    print(f"Recovering {size} values from {y.size:,} measurements ({args.rate:.0%})", flush=True)

    start = time.perf_counter()
    solution = vj.solve(A, y, vj.dncnn(), noise_var, tol=0.01, truth=x, progress=True)
    seconds = time.perf_counter() - start
    least_squares = A.adjoint(np.asarray(y) / np.asarray(A.singular_values) ** 2)
    plain, ours = psnr(least_squares, x), psnr(solution.x, x)
    print(
        f"PSNR {ours:.2f} dB (least squares {plain:.2f} dB) after {solution.num_iters} iterations "
        f"and {seconds:.1f} s, compilation included"
    )

    from vampjax.plots import plot_signals

    panels = {
        "original": x,
        f"least squares, {plain:.1f} dB": least_squares,
        f"vampjax, {ours:.1f} dB": solution.x,
    }
    with atomic_path(args.output) as scratch:
        plot_signals(panels, solution, errors=solution).savefig(scratch)
    print(f"Wrote {args.output}")
    return exit_code(solution)
