"""What the subcommands share."""

import argparse
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

import vampjax as vj


def add_measurement_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--rate", type=float, default=0.05, help="measurements per value (default %(default)s)")
    add("--condition-number", type=float, default=1e3, help="of FIJL (default %(default)g)")
    add("--snr", type=float, default=40.0, help="in dB, or inf (default %(default)g)")
    add("--seed", type=int, default=0, help="of the operator and the noise (default 0)")
    add("--grey", action="store_true", help="convert a colour image to grey")


def check_targets(targets: Iterable[Path], sources: Iterable[Path | None]) -> None:
    """Fail before the work is done, and never write over an input."""
    taken = [source.resolve() for source in sources if source is not None]
    for target in targets:
        if target.resolve() in taken:
            raise ValueError(f"{target} would overwrite another file of this command: rename it")
        if target.is_dir() or not os.access(target.parent, os.W_OK):
            raise ValueError(f"cannot write {target}: name a file in a folder that exists")
        taken.append(target.resolve())


def psnr(estimate: Any, truth: np.ndarray) -> float:
    """For a peak of 1, or the truth's range where it leaves [0, 1]."""
    peak = 1 if truth.min() >= 0 and truth.max() <= 1 else np.ptp(truth)
    error = np.mean(np.abs(np.asarray(estimate) - truth) ** 2, dtype=np.float64)
    return float(10 * np.log10(max(float(peak) ** 2, 1e-30) / max(error, 1e-30)))


def exit_code(solution: vj.Solution) -> int:
    if not solution.ok:
        print(f"vampjax: {solution.message}", file=sys.stderr)
    return int(not solution.ok)
