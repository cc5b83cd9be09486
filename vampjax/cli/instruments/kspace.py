"""`--kspace`: y is a Cartesian MRI scan, centred, and 0 where it was not sampled."""

import argparse

import numpy as np

import vampjax as vj
from vampjax.cli.common import note, sides
from vampjax.cli.inputs import read_values
from vampjax.cli.instruments.setup import Setup
from vampjax.files.arrays import is_column_major

TITLE = "MRI"
OPTIONS = ("kspace", "coils", "shape")
# The power of a picture's lowest frequencies is far more than this many times its highest's.
_CLEAR_RATIO = 10


def configure(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--kspace", action="store_true", help="y is centred k-space, and 0 where not sampled")
    add("--coils", help="their maps, of k-space's shape; the coil axis may be first or last")


def _coils_first(source: str, values: np.ndarray) -> np.ndarray:
    if values.ndim < 3:
        return values[None]
    # A slice has fewer coils than rows or columns, but a volume may have fewer slices than coils.
    is_told_by_shape = values.ndim == 3 and len(values) != values.shape[-1]
    is_last = values.shape[-1] < len(values) if is_told_by_shape else is_column_major(source)
    return np.moveaxis(values, -1, 0) if is_last else values


def _is_centred_on_corner(kspace: np.ndarray, mask: np.ndarray) -> bool:
    power = np.square(np.abs(kspace), dtype=float).sum(axis=0)
    middle = np.zeros_like(mask)
    middle[tuple(slice(3 * side // 8, 5 * side // 8 + 1) for side in mask.shape)] = True
    centre, corner = (
        power[part].sum() / max(mask[part].sum(), 1) for part in (middle, np.fft.ifftshift(middle))
    )
    return corner > _CLEAR_RATIO * centre


def _with_coil_axis(
    args: argparse.Namespace, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """K-space and the coil maps."""
    if args.coils is None:
        if y.ndim > 2 and args.shape is None:
            raise ValueError(
                f"{args.input} is {sides(y.shape)}: for several coils give their maps with "
                f"--coils, and for one coil's volume give --shape {' '.join(map(str, y.shape))}"
            )
        return y[None], None
    given = read_values(args.coils, "coils")
    kspace, maps = _coils_first(args.input, y), _coils_first(args.coils, given)
    if maps.shape != kspace.shape:
        has_sets = given.shape[:-1] == y.shape
        raise ValueError(
            f"--coils {args.coils} is {sides(given.shape)} but k-space is {sides(y.shape)}: "
            + ("give one set of maps (in BART, ecalib -m1)" if has_sets else "give a map per coil")
        )
    if not maps.any():
        raise ValueError(f"--coils {args.coils} is 0 everywhere")
    return kspace, maps


def load(args: argparse.Namespace) -> Setup:
    y = read_values(args.input, "y")
    if not np.iscomplexobj(y):
        remedy = (
            "join its real and imaginary parts" if 2 in y.shape else "a magnitude is not enough"
        )
        raise ValueError(f"{args.input} is real but k-space is complex: {remedy}")
    kspace, maps = _with_coil_axis(args, y)
    mask = np.asarray(kspace.any(axis=0))
    if args.shape and tuple(args.shape) != mask.shape:
        raise ValueError(f"--shape must be k-space's own, {' '.join(map(str, mask.shape))}")
    if not mask.any():
        raise ValueError(f"{args.input} is 0 everywhere, so nothing was sampled")
    if _is_centred_on_corner(kspace, mask):
        note(f"check {args.input}: it is strongest in the corners, so centre it with fftshift")
    A = vj.fourier(mask, coils=maps, dtype=complex)

    def arrange(values: np.ndarray) -> np.ndarray:
        by_coil = values[None] if maps is None else _coils_first(args.input, values)
        return by_coil[:, mask].reshape(A.output_shape)

    return Setup(A, arrange(y), read_shape=y.shape, arrange=arrange)
