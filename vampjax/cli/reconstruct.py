"""Recover an image or signal from a measurement file, or from your own measurements."""

import argparse
import json
import time
from pathlib import Path

import numpy as np

import vampjax as vj
from vampjax.archive import atomic_path
from vampjax.arguments import check_count, check_number
from vampjax.cli import instruments, noise
from vampjax.cli.common import exit_code, psnr, sides
from vampjax.cli.inputs import read_truth
from vampjax.cli.targets import check_ending, check_targets
from vampjax.denoisers.divergence import Denoiser
from vampjax.denoisers.planes import is_multichannel
from vampjax.files import write_signal
from vampjax.files.images import check_output

_REPORT_VERSION = 1
# The history is allocated for every iteration in advance.
_MAX_ITERS = 10**8


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", help="a file from `vampjax simulate`, or your own y: a picture, FILE or FILE:NAME")
    add("-o", "--output", type=Path, required=True, help="a picture (.png, .tif, .jpg) or .npy")
    add("--report", type=Path, help="the JSON report (default: the output, ending in .json)")
    add("--error-map", type=Path, help="also write the predicted squared errors, as a .npy array")
    add(
        "--denoiser",
        choices=("dncnn", "wavelet", "sparse"),
        help="default: dncnn for images, wavelet for other shapes",
    )
    add("--low", type=float, help="the least value that the signal can take, such as 0")
    add("--high", type=float, help="the greatest value that it can take")
    add("--weights", type=Path, help="for dncnn, from `vampjax train`")
    add("--max-iters", type=int, default=100, help="default %(default)s")
    add("--truth", help="the true picture or array, to report the PSNR")
    add("-q", "--quiet", action="store_true", help="no progress bar")
    noise.configure(parser)
    instruments.configure(parser)


def _check_arguments(args: argparse.Namespace) -> None:
    """Everything that can be checked before a file is read."""
    sources = [args.input, args.matrix, args.psf, args.coils, args.angles, args.truth, args.weights]
    sources += noise.files(args)
    check_targets([args.output], sources)
    args.report = args.report or args.output.with_suffix(".json")
    check_targets([args.report], [*sources, args.output])
    check_ending(args.report, ".json", "report")
    if args.error_map is not None:
        check_targets([args.error_map], [*sources, args.output, args.report])
        if args.error_map.suffix.lower() != ".npy":
            raise ValueError(f"cannot write {args.error_map}: an error map must end in .npy")
    check_count("--max-iters", args.max_iters)
    if args.max_iters > _MAX_ITERS:
        raise ValueError(f"--max-iters must be at most {_MAX_ITERS:,}; got {args.max_iters}")
    noise.check(args)
    for name in ("low", "high"):
        if getattr(args, name) is not None:
            check_number(f"--{name}", getattr(args, name), "a finite number")
    if None not in (args.low, args.high) and args.low >= args.high:
        raise ValueError(f"--low must be below --high; got {args.low:g} and {args.high:g}")


def _denoiser(args: argparse.Namespace, shape: tuple[int, ...]) -> Denoiser:
    is_image = len(shape) == 2 or is_multichannel(shape)
    args.denoiser = args.denoiser or ("dncnn" if is_image or args.weights else "wavelet")
    if args.denoiser == "dncnn":
        if not is_image:
            raise ValueError(
                f"dncnn denoises pictures, and the signal's shape is {sides(shape)}: "
                "use --denoiser wavelet or sparse, or with --matrix give --shape two sides"
            )
        return vj.dncnn(args.weights)
    if args.weights is not None:
        raise ValueError("--weights is only for --denoiser dncnn")
    return vj.wavelet() if args.denoiser == "wavelet" else vj.sparse()


def _score(args: argparse.Namespace, x: np.ndarray, truth: np.ndarray) -> float:
    # A scan's phase is arbitrary, and a reference picture shows only the magnitude.
    is_magnitude = args.kspace and not np.iscomplexobj(truth) and truth.min() >= 0
    return psnr(np.abs(x) if is_magnitude else x, truth)


def _offset(solution: vj.Solution) -> float | list[float]:
    offset = complex(solution.offset)
    return [offset.real, offset.imag] if np.iscomplexobj(solution.offset) else offset.real


def run(args: argparse.Namespace) -> int:
    _check_arguments(args)
    setup = instruments.load(args)
    noise_settings = noise.settings(args, setup)
    check_output(args.output, setup.shape)
    truth = None if args.truth is None else read_truth(args.truth, setup.shape, args.order)
    denoiser = _denoiser(args, setup.shape)
    if (args.low, args.high) != (None, None):
        if setup.A.complex_input or (setup.A.is_real and np.iscomplexobj(setup.y)):
            raise ValueError("--low and --high need a real signal, and this one is complex")
        denoiser = vj.bounded(denoiser, args.low, args.high)

    start = time.perf_counter()
    solution = vj.solve(
        setup.A,
        setup.y,
        denoiser,
        max_iters=args.max_iters,
        truth=None if setup.frame else truth,
        progress=not args.quiet,
        **noise_settings,
    )
    x = np.asarray(solution.x)[setup.frame]
    report = {
        "version": _REPORT_VERSION,
        "status": vj.Status(int(solution.status)).name,
        "ok": bool(solution.ok),
        "message": solution.message,
        "seconds": round(time.perf_counter() - start, 3),
        "shape": setup.shape,
        "order": args.order,
        "denoiser": args.denoiser,
        "iterations": int(solution.num_iters),
        "cg_steps": int(solution.history.cg_steps.sum()),
        "noise_var": float(np.mean(solution.noise_var)),
        "noise_var_learned": noise_settings["noise_var"] is None and args.poisson is None,
        "offset": _offset(solution) if args.fit_offset else None,
        "estimated_mse": float(solution.mse) if np.isfinite(solution.mse) else None,
        "calibrated": bool(solution.calibrated),
        "psnr": None if truth is None else _score(args, x, truth),
        "display_range": None,
    }
    if solution.ok or solution.num_iters > 0:
        report["display_range"] = write_signal(args.output, x)
        order = ", reading A's columns in MATLAB's order" if args.order == "F" else ""
        print(f"Wrote {args.output} after {solution.num_iters} iterations{order}")
        if args.error_map is not None:
            write_signal(args.error_map, np.asarray(solution.error_map)[setup.frame])
            print(f"Wrote {args.error_map}")
    with atomic_path(args.report) as scratch:
        scratch.write_text(json.dumps(report, indent=2) + "\n")
    print(f"Wrote {args.report}" + ("" if truth is None else f". PSNR {report['psnr']:.2f} dB"))
    return exit_code(solution)
