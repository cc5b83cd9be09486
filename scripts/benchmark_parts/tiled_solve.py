"""Print the seconds per iteration and the peak bytes of a solve. It runs with the first release."""

import resource
import sys
import time
from pathlib import Path

import jax
import numpy as np
from support.problems import black_box

import vampjax as vj

_ITERATIONS = 4


def _peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():
        # On Linux getrusage would start from the parent's peak.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main(tile: np.ndarray, copies: int, repeats: int) -> None:
    x = np.tile(tile, (copies, copies))
    A = vj.fijl(0, x.shape)
    y, stamps = vj.measure(0, A, x, 40)[0], []
    A = black_box(A)
    for _ in range(1 + repeats):
        jax.block_until_ready(vj.solve(A, y, vj.dncnn(), max_iters=_ITERATIONS, tol=0))
        stamps.append(time.perf_counter())
    print(np.median(np.diff(stamps)) / _ITERATIONS, _peak_bytes())


if __name__ == "__main__":
    main(np.load(sys.argv[1]), *map(int, sys.argv[2:]))
