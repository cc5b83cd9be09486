"""Print what `x0` saves on the next frame of a scene, and what a back-projection as `x0` costs."""

import argparse
import warnings
from pathlib import Path

import numpy as np
from scipy.ndimage import shift
from stress_parts.grid import small_image
from support.origin import origin
from support.problems import (
    IMAGING_KINDS,
    back_projection,
    decibels,
    imaging_operator,
    mean_square,
    sparse_signal,
)
from support.results import Results, print_table

import vampjax as vj

SIDE, FIRST_SEED, SNRS = 96, 200, (20, 30, 40, 50)
KINDS = "sparse", "fijl", *IMAGING_KINDS


def _scene(kind: str, data: Path, seed: int) -> tuple:
    """An operator, a denoiser and two frames."""
    if kind == "sparse":
        x = sparse_signal(SIDE**2, 0.05, seed)
        later = x * (1 + 0.01 * sparse_signal(x.size, 1, seed + 1))
        return vj.fijl(seed, x.shape, 0.3, 10 ** (seed % 3)), vj.sparse(), x, later
    x = small_image(data, seed, SIDE)
    later = 1.01 * shift(x, (0.1, 0.05), order=1, mode="nearest")
    if kind == "fijl":
        return vj.fijl(seed, x.shape, 0.25, 10 ** (seed % 3)), vj.dncnn(), x, later
    return imaging_operator(kind, SIDE, seed), vj.dncnn(), x, later


def _measure(kind: str, data: Path, seed: int) -> list[float]:
    """Against a solve without x0: the next frame's share of its iterations, and both losses."""
    A, denoiser, *frames = _scene(kind, data, seed)
    first, y = (vj.measure(seed + 50 * t, A, x, SNRS[seed % 4])[0] for t, x in enumerate(frames))
    starts = None, vj.solve(A, first, denoiser).x, back_projection(A, y)
    solutions = cold, warm, _ = [vj.solve(A, y, denoiser, x0=x0) for x0 in starts]
    errors = decibels([mean_square(sol.x - frames[1]) for sol in solutions])
    return [float(warm.num_iters / cold.num_iters), *(errors[1:] - errors[0])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds set11/")
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--results", type=Path, default=Path("results/starts.json"))
    args = parser.parse_args()
    warnings.simplefilter("error", vj.SolveWarning)

    results, rows = Results(args.results, origin(args.data)), []
    for kind in KINDS:
        seeds = range(FIRST_SEED, FIRST_SEED + args.seeds)
        found = np.array([results.get(f"{kind} {s}", _measure, kind, args.data, s) for s in seeds])
        rows.append((kind, *(f"{np.median(v):.2f} ({v.max():.2f})" for v in found.T)))
    print_table(("problem", "next frame: iterations", "dB lost", "back-projection: dB lost"), rows)


if __name__ == "__main__":
    main()
