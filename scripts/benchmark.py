"""Measure speed, memory and quality. Results are saved as they arrive, and a second run resumes.

Use an idle machine, and compare times only within one run.
"""

import argparse
from pathlib import Path

from benchmark_parts import (
    against_mri_tools,
    against_paper,
    against_peers,
    against_sparse_solvers,
    deblurring,
    first_call,
    overlapping_spikes,
    time_and_memory,
)
from support.origin import origin
from support.results import Results

PARTS = {
    part.__name__: part
    for part in (
        time_and_memory.transform,
        against_paper.denoising,
        against_paper.quality,
        against_paper.speed,
        first_call.cold,
        against_peers.peers,
        against_mri_tools.brain,
        deblurring.deblurring,
        against_sparse_solvers.sparse,
        overlapping_spikes.spikes,
        time_and_memory.growth,
        time_and_memory.batch,
        time_and_memory.profile,
        time_and_memory.demo,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(f"{name}: {part.__doc__}" for name, part in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("data", type=Path, nargs="?", help="the folder that holds set11/ and dncnn20/")
    add("--only", nargs="+", choices=PARTS, help="by default all that can run")
    add("--sides", type=int, nargs="+", default=[512, 1024], choices=(64, 128, 256, 512, 1024))
    add("--scico-python", help="the Python of an environment with SCICO")
    add("--results", type=Path, default=Path("results/benchmark.json"))
    args = parser.parse_args()

    possible = PARTS if args.data else ("transform", "sparse", "spikes", "demo")
    if missing := set(args.only or ()) - set(possible):
        parser.error(f"{', '.join(sorted(missing))} needs the data folder")
    results = Results(args.results, origin(args.data))
    for name in args.only or possible:
        print(f"## {name}\n", flush=True)
        PARTS[name](args, results)


if __name__ == "__main__":
    main()
