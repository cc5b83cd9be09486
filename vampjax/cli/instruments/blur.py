"""`--psf`: y is a picture or signal that a known kernel has blurred."""

import argparse

import numpy as np

import vampjax as vj
from vampjax.cli.common import note, sides
from vampjax.cli.inputs import read_real
from vampjax.cli.instruments.setup import Setup
from vampjax.denoisers.planes import is_multichannel

TITLE = "deblurring"
OPTIONS = ("psf", "boundary")
# A kernel whose entries cancel to this share of their size is no blur.
_MIN_GAIN = 1e-3


def configure(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--psf", help="the blur of a point: a picture or array, scaled to sum to 1")
    group.add_argument(
        "--boundary",
        choices=("valid", "wrap", "reflect", "zero"),
        help="what lies beyond y's frame (default: valid, an unknown scene, as in a photograph)",
    )


def _fitted(source: str, psf: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The kernel with one axis per side of `shape`. A row and a column blur differently."""
    kernel = psf if psf.ndim == len(shape) else np.atleast_1d(psf.squeeze())
    problem = f"--psf {source} is {sides(psf.shape)} and y's sides are {sides(shape)}"
    if kernel.ndim < len(shape):
        raise ValueError(
            f"{problem}: give it {len(shape)} axes, of length 1 where it does not blur"
        )
    if kernel.ndim > len(shape):
        raise ValueError(f"{problem}: give one grey kernel, which blurs every channel alike")
    if np.greater(kernel.shape, shape).any():
        raise ValueError(f"{problem}: crop it, or check that the two are not swapped")
    return kernel


def _is_split_over_corners(kernel: np.ndarray) -> bool:
    size = np.abs(kernel)
    centre = size[tuple(side // 2 for side in size.shape)]
    wrapped = [np.take(size, -1, axis).flat[0] for axis in range(size.ndim)]
    return size.argmax() == 0 and min(wrapped) > centre


def load(args: argparse.Namespace) -> Setup:
    y = np.atleast_1d(read_real(args.input, "y").squeeze())
    blurred_sides = y.shape[:2] if is_multichannel(y.shape) else y.shape
    kernel = _fitted(args.psf, read_real(args.psf, "psf"), blurred_sides)
    if kernel.sum() <= _MIN_GAIN * np.abs(kernel).sum():
        raise ValueError(f"--psf {args.psf} must have a positive sum, as a blur has")
    if _is_split_over_corners(kernel):
        note(f"check --psf {args.psf}: it peaks in the corners, so centre it with fftshift")
    kernel = kernel / kernel.sum()
    if args.boundary not in (None, "valid"):
        return Setup(vj.convolution(kernel, y.shape, boundary=args.boundary), y)
    # Light from beyond the frame was blurred into it, so solve for a larger scene and crop that.
    pairs = list(zip(blurred_sides, kernel.shape, strict=True))
    scene = (*(side + taps - 1 for side, taps in pairs), *y.shape[kernel.ndim :])
    frame = tuple(slice((taps - 1) // 2, (taps - 1) // 2 + side) for side, taps in pairs)
    return Setup(vj.convolution(kernel, scene, boundary="valid"), y, frame=frame)
