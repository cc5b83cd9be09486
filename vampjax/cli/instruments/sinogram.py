"""`--angles`: y is a CT sinogram of line integrals, from a parallel or a fan beam."""

import argparse
import math

import numpy as np

import vampjax as vj
from vampjax.arguments import check_number
from vampjax.cli.common import note, sides
from vampjax.cli.inputs import read_real
from vampjax.cli.instruments.setup import Setup
from vampjax.files.pictures.pixels import MAX_PIXELS

TITLE = "CT (lengths are in pixels of the result)"
OPTIONS = ("angles", "radians", "centre", "spacing", "fan", "shape")
# Every view sums to about the same. The sums of the bins vary far more than this many times theirs.
_CLEAR_RATIO = 5


def configure(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add(
        "--angles",
        metavar="FILE|ARC",
        help="y is a sinogram, with a row per view. In degrees: a file of the views' angles, "
        "or the arc that they divide evenly, such as 180",
    )
    add("--radians", action="store_true", help="--angles is in radians")
    add("--centre", type=float, help="the bin of the axis, counted from 0 (default: the middle)")
    add("--spacing", type=float, help="the width of a bin (default: a pixel, at the axis)")
    add(
        "--fan",
        type=float,
        nargs=2,
        metavar=("AXIS", "DETECTOR"),
        help="their distances from a fan beam's source (default: a parallel beam)",
    )


def _given_angles(text: str, views: int) -> np.ndarray:
    try:
        arc = float(text)
    except ValueError:
        angles = read_real(text, "angles").astype(float)
        if angles.size not in angles.shape:
            raise ValueError(
                f"--angles {text} is {sides(angles.shape)}: give one row or one column"
            ) from None
        return angles.ravel()
    check_number("--angles", arc, "a file, or an arc such as 180", lambda a: 0 < abs(a) < math.inf)
    return np.linspace(0, arc, views, endpoint=False)


def _radians(args: argparse.Namespace, views: int) -> np.ndarray:
    angles = _given_angles(args.angles, views)
    # A little over a turn, for angles that were rounded.
    if not args.radians and 0 < np.ptp(angles) < 6.3:
        raise ValueError(
            f"--angles {args.angles} spans only {np.ptp(angles):.3g} degrees: "
            "add --radians, and convert the angles if they are not"
        )
    return (angles if args.radians else np.deg2rad(angles)) % (2 * np.pi)


def _by_view(args: argparse.Namespace, y: np.ndarray, views: int) -> np.ndarray:
    if views not in y.shape:
        raise ValueError(
            f"--angles {args.angles} holds {views} angles but the sinogram is {sides(y.shape)}: "
            "give one per view"
        )
    # scikit-image and MATLAB give a column per view.
    if len(y) != views:
        return y.T
    if y.mean(axis=1).std() > _CLEAR_RATIO * y.mean(axis=0).std():
        note(f"check {args.input}: its columns look like the views, so transpose it")
    return y


def _spacing_and_shape(args: argparse.Namespace, bins: int) -> tuple[float, tuple[int, ...]]:
    to_axis, to_detector = args.fan or (1, 1)
    if not 0 < to_axis <= to_detector < math.inf:
        raise ValueError("--fan takes the source's distance to the axis, then to the detector")
    magnification = to_detector / to_axis
    spacing = magnification if args.spacing is None else args.spacing
    check_number("--spacing", spacing, "a positive number of pixels", lambda s: 0 < s < math.inf)
    shape = tuple(args.shape or [math.ceil(round(bins * spacing / magnification, 6))] * 2)
    if len(shape) != 2:
        raise ValueError("--shape must be the slice's height and width")
    if math.prod(shape) > MAX_PIXELS:
        raise ValueError(f"a slice of {sides(shape)} is too large: check --shape and --spacing")
    return spacing, shape


def load(args: argparse.Namespace) -> Setup:
    y = read_real(args.input, "y").squeeze()
    if y.ndim != 2:
        raise ValueError(
            f"{args.input} is {sides(y.shape) or 1} but a sinogram is views×bins: give one slice"
        )
    angles = _radians(args, len(y))
    read_shape, y = y.shape, _by_view(args, y, len(angles))
    bins = y.shape[1]
    if args.centre is not None:
        check_number("--centre", args.centre, f"from 0 to {bins - 1}", lambda c: 0 <= c <= bins - 1)
    spacing, shape = _spacing_and_shape(args, bins)
    A = vj.radon(shape, angles, bins, spacing=spacing, centre=args.centre, fan=args.fan)
    arrange = np.asarray if y.shape == read_shape else np.transpose
    return Setup(A, y, read_shape=read_shape, arrange=arrange)
