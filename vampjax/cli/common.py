"""What the subcommands share."""

import argparse
import math
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

import vampjax as vj
from vampjax.arguments import check_number


def add_measurement_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--rate", type=float, default=0.05, help="measurements per value (default %(default)s)")
    add("--condition-number", type=float, default=1e3, help="of FIJL (default %(default)g)")
    add("--snr", type=float, default=40.0, help="in dB, or inf (default %(default)g)")
    add("--seed", type=int, default=0, help="of the operator and the noise (default 0)")
    add("--grey", action="store_true", help="convert a colour image to grey")


def check_measurement_options(args: argparse.Namespace, size: int) -> None:
    check_number("--rate", args.rate, "above 0 and at most 1, such as 0.05", lambda r: 0 < r <= 1)
    if round(args.rate * size) < 1:
        raise ValueError(f"--rate {args.rate} gives no measurement of {size} values: raise it")
    if getattr(args, "operator", "fijl") == "fijl":
        kappa = args.condition_number
        check_number("--condition-number", kappa, "finite, 1 or more", lambda k: 1 <= k < math.inf)
    # Stronger noise has a variance beyond float32.
    check_number("--snr", args.snr, "above -380 decibels, or inf", lambda snr: snr > -380)
    if not -(2**63) <= args.seed < 2**63:
        raise ValueError(f"--seed must fit 64 bits, as any 18 digits do; got {args.seed}")


def note(message: str) -> None:
    print(f"vampjax: {message}", file=sys.stderr)


def sides(shape: Iterable[int]) -> str:
    return "×".join(map(str, shape))


def psnr(estimate: Any, truth: np.ndarray) -> float:
    """For a peak of 1, or the truth's range where it leaves [0, 1]."""
    levels = np.abs(truth) if np.iscomplexobj(truth) else truth
    peak = 1 if levels.min() >= 0 and levels.max() <= 1 else np.ptp(levels) or np.abs(levels).max()
    error = np.mean(np.abs(np.asarray(estimate) - truth) ** 2, dtype=np.float64)
    return float(10 * np.log10(max(float(peak) ** 2, 1e-30) / max(error, 1e-30)))


def exit_code(solution: vj.Solution) -> int:
    if not solution.ok:
        note(solution.message)
    return int(not solution.ok)
