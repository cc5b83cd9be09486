"""Count the solves that are bad and say nothing, on pictures with a fault that A does not model."""

import argparse
from pathlib import Path

import numpy as np
from stress_parts.grid import small_image
from support.origin import origin
from support.results import Results

SIDE = 128
TALLY = "median gain, dB", "bad", "not ok", "bad and ok"


def from_command_line(
    name: str, about: str, seeds: int, first_seed: int = 24
) -> tuple[dict[int, np.ndarray], Results]:
    """A picture for each seed, and the file of results. Tuning saw those below `first_seed`."""
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("data", type=Path, help="the folder that holds set11/")
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--results", type=Path, default=Path(f"results/{name}.json"))
    args = parser.parse_args()
    unseen = range(first_seed, first_seed + args.seeds)
    pictures = {seed: small_image(args.data, seed, SIDE) for seed in unseen}
    return pictures, Results(args.results, origin(args.data))


def tally(runs: list[dict]) -> tuple:
    """The columns of `TALLY`. A bad run's gain over a linear estimate is under −1 dB."""
    is_ok, gains = (np.array([run[key] for run in runs]) for key in ("ok", "gain"))
    is_bad = gains < -1
    silent = gains[is_ok & is_bad]
    worst = f" (worst {silent.min():.1f})" if silent.size else ""
    return f"{np.median(gains):.1f}", np.sum(is_bad), np.sum(~is_ok), f"{silent.size}{worst}"
