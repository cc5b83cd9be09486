"""The ways to tell `reconstruct` how y was measured.

Each is a module with `configure`, `load`, and `OPTIONS`, of which the first selects it.
"""

import argparse

from vampjax.cli.instruments import blur, kspace, matrix, sinogram
from vampjax.cli.instruments.setup import Setup
from vampjax.files import load_measurement

_INSTRUMENTS = (matrix, blur, kspace, sinogram)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--shape", type=int, nargs="+", metavar="SIDE", help="of the signal")
    for instrument in _INSTRUMENTS:
        instrument.configure(parser.add_argument_group(instrument.TITLE))


def _is_given(args: argparse.Namespace, option: str) -> bool:
    value = getattr(args, option)
    return value is not None and value is not False


def _check_options(args: argparse.Namespace) -> None:
    """No option may be ignored."""
    chosen = [each.OPTIONS for each in _INSTRUMENTS if _is_given(args, each.OPTIONS[0])]
    if len(chosen) > 1:
        raise ValueError(f"--{chosen[0][0]} and --{chosen[1][0]} exclude each other: give one")
    for option in (option for each in _INSTRUMENTS for option in each.OPTIONS):
        if _is_given(args, option) and not (chosen and option in chosen[0]):
            owners = [f"--{each.OPTIONS[0]}" for each in _INSTRUMENTS if option in each.OPTIONS]
            raise ValueError(f"--{option} is only for {' or '.join(owners)}")
    if args.shape and min(args.shape) < 1:
        given = " ".join(map(str, args.shape))
        raise ValueError(f"--shape {given} does not fit: every side must be 1 or more")


def load(args: argparse.Namespace) -> Setup:
    _check_options(args)
    for instrument in _INSTRUMENTS:
        if _is_given(args, instrument.OPTIONS[0]):
            return instrument.load(args)
    try:
        return Setup(*load_measurement(args.input))
    except ValueError as error:
        if "vampjax header" in str(error) or not args.input.lower().endswith(".npz"):
            raise ValueError(
                f"{error}. For your own y, add --matrix and --shape, --psf, --kspace or --angles"
            ) from error
        raise
