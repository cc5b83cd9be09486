"""Measure an image or array, and write a measurement file."""

import argparse
from pathlib import Path

import vampjax as vj
from vampjax.cli.common import add_measurement_options, check_measurement_options
from vampjax.cli.inputs import read_signal
from vampjax.cli.targets import check_ending, check_targets
from vampjax.files import save_measurement


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("image", help="a picture, or an array of any shape as FILE or FILE:NAME")
    parser.add_argument("-o", "--output", type=Path, required=True, help="the .npz file to write")
    parser.add_argument(
        "--operator",
        choices=("fijl", "hadamard", "binary"),
        default="fijl",
        help="the paper's transform (default), or single-pixel masks of ±1 or of 0 and 1",
    )
    add_measurement_options(parser)


def run(args: argparse.Namespace) -> int:
    check_targets([args.output], [args.image])
    check_ending(args.output, ".npz", "measurement file")
    x = read_signal(args.image, grey=args.grey)
    check_measurement_options(args, x.size)
    A: vj.Operator
    if args.operator == "fijl":
        A = vj.fijl(args.seed, x.shape, args.rate, args.condition_number)
    else:
        A = vj.hadamard(args.seed, x.shape, args.rate, binary=args.operator == "binary")
    save_measurement(args.output, A, *vj.measure(args.seed, A, x, args.snr))
    print(f"Wrote {A.output_shape[0]:,} measurements of shape {x.shape} to {args.output}")
    return 0
