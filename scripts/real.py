"""Solve scans from real instruments with nothing given, and draw each beside a tuned peer's result.

The exit code is 1 if a solve is not ok or a row misses its target.
"""

import argparse
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
from real_data.bart import BART, has_bart
from real_data.baselines import tuned_peer
from real_data.scans import BLOCK_IMAGES, DECLARED, SCANS
from support.problems import tile_correlation
from support.results import print_table

import vampjax as vj

_MOST_SLOWDOWN, _LEAST_CORRELATION = 2, 0.6


class Row(NamedTuple):
    """The mean score of `scans` must reach `target`: from above if `sign` is −1.

    With no target it must reach its peer's, in less than `_MOST_SLOWDOWN` times its CPU time.
    """

    scans: tuple[str, ...]
    measure: str
    target: float | None
    digits: int = 2
    sign: int = 1
    published: str = ""

    def is_met(self, score: float) -> bool:
        return self.sign * score >= self.sign * self.target


_PSNR_TARGETS = {
    "brain, Poisson disc": 37.6,
    "brain, lines": 37.6,
    "brain, one coil": 34.2,
    "tooth": 30.2,
    "single pixel, house": 22.7,
    "single pixel, cameraman": 20.8,
    f"single pixel, house{DECLARED}": 22.7,
    f"single pixel, cameraman{DECLARED}": 20.8,
}
ROWS = {name: Row((name,), "PSNR", target) for name, target in _PSNR_TARGETS.items()} | {
    "cardiac": Row(("cardiac",), "sharpness", None),
    "Helsinki": Row(("Helsinki",), "correlation", 0.8, digits=3),
    "lensless": Row(("lensless",), "error on unseen pixels", 0.0029, digits=4, sign=-1),
}
for suffix, target in ("", 27.8), (DECLARED, 29.0):
    scans = tuple(f"blocks, {name}{suffix}" for name in BLOCK_IMAGES)
    published = "; ISTA-Net+ 27.11, as published"
    ROWS[f"blocks, mean of eight{suffix}"] = Row(scans, "PSNR", target, published=published)


def _draw(path: Path, pictures: dict[str, np.ndarray]) -> None:
    count = len(pictures)
    size = (3.4 * count, 3.8)
    figure, (axes,) = plt.subplots(1, count, figsize=size, layout="constrained", squeeze=False)
    for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
        picture = np.abs(picture) if np.iscomplexobj(picture) else picture.astype(float)
        ax.imshow(picture, cmap="gray", vmin=0, vmax=np.quantile(picture, 0.999))
        ax.set_title(title)
        ax.set_axis_off()
    figure.savefig(path, dpi=90)
    plt.close(figure)


def _timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """With its CPU seconds, child processes included. Other work on the machine adds little."""
    start = sum(os.times()[:4])
    return jax.block_until_ready(function()), sum(os.times()[:4]) - start


def _run(name: str, row: Row, args: argparse.Namespace) -> dict:
    scan = SCANS[name](args.data / "real")
    with warnings.catch_warnings(action="ignore", category=vj.SolveWarning):
        sol, seconds = _timed(lambda: vj.solve(scan.A, scan.y, vj.dncnn()))
    x = np.asarray(sol.x)
    found = {"ok": bool(sol.ok), "score": scan.score(x), "iterations": int(sol.num_iters)}
    if name.startswith("brain"):
        found["error map"] = tile_correlation(sol.error_map, (np.abs(x) - scan.reference) ** 2)
    print(f"{name}: {found}, {sol.outliers.sum()} outliers, {seconds:.0f} s of CPU", flush=True)

    pictures = {} if scan.reference is None else {"reference": scan.reference}
    if not args.no_peers and (scan.run_bart is None or has_bart()):
        if scan.run_bart is None:
            found["peer"], theirs = tuned_peer(scan, row.sign)
        else:
            theirs, found["their seconds"] = _timed(scan.run_bart)
            found |= {"peer": BART, "seconds": seconds}
        found["theirs"] = scan.score(theirs)
        pictures[f"{found['peer']}, tuned: {found['theirs']:.{row.digits}f}"] = theirs
    pictures[f"vampjax: {found['score']:.{row.digits}f}"] = x
    if np.ndim(sol.error_shares):
        pictures["predicted error"] = np.sqrt(sol.error_map)
    _draw(args.output / f"{name.replace(',', '').replace(' ', '-').lower()}.png", pictures)
    return found


def judge(row: Row, runs: list[dict]) -> list[tuple[tuple, bool]]:
    """The lines of the table for `row`, less its title, and whether each misses."""
    mean = {key: np.mean([run[key] for run in runs]) for key in runs[0] if key != "peer"}
    peer = f"{runs[0]['peer']} {mean['theirs']:.{row.digits}f}" if "theirs" in mean else ""
    if row.target is None and peer:
        row = row._replace(target=mean["theirs"])
    is_met = mean["ok"] == 1 and (row.target is None or row.is_met(mean["score"]))
    target = "not judged without BART" if row.target is None else round(row.target, row.digits)
    peer = (peer + row.published).removeprefix("; ")
    lines = [(row.measure, peer, f"{mean['score']:.{row.digits}f}", target, is_met)]
    if "their seconds" in mean:
        ours, theirs = mean["seconds"], mean["their seconds"]
        peer, limit = f"{runs[0]['peer']} {theirs:.0f}", _MOST_SLOWDOWN * theirs
        measure = "CPU seconds, with compilation"
        lines.append((measure, peer, f"{ours:.0f}", f"{limit:.0f}", ours < limit))
    if "error map" in mean:
        found, least = mean["error map"], _LEAST_CORRELATION
        lines.append(("error map's correlation", "", f"{found:.2f}", least, found >= least))
    iterations = f"{mean['iterations']:.0f}"
    return [
        ((measure, peer, ours + ("" if is_met else " (missed)"), target, iterations), not is_met)
        for measure, peer, ours, target, is_met in lines
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds real/")
    parser.add_argument("--match", default="", help="only rows whose name holds this text")
    parser.add_argument("--no-peers", action="store_true", help="skip tuning the other tools")
    parser.add_argument(
        "--output", type=Path, default=Path("results/real"), help="for the pictures"
    )
    args = parser.parse_args()
    rows = {title: row for title, row in ROWS.items() if args.match in title}
    if not rows:
        parser.error(f"--match fits none of: {'; '.join(ROWS)}")
    if not (args.data / "real").is_dir():
        parser.error(f"{args.data} has no folder real/: docs/real-data.md lists its files")
    args.output.mkdir(parents=True, exist_ok=True)

    table, has_failed = [], False
    for title, row in rows.items():
        for cells, is_missed in judge(row, [_run(name, row, args) for name in row.scans]):
            table.append((title, *cells))
            has_failed |= is_missed
    print_table(("case", "measure", "peer", "vampjax", "target", "iterations"), table)
    raise SystemExit(int(has_failed))


if __name__ == "__main__":
    main()
