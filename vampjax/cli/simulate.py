"""Measure an image and write a measurement file."""

import argparse
from pathlib import Path

import vampjax as vj
from vampjax.cli.common import add_measurement_options, check_targets
from vampjax.files import read_image, save_measurement


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("image", type=Path, help="PNG, TIFF, JPEG or another common format")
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
    x = read_image(args.image, grey=args.grey)
    A: vj.Operator
    if args.operator == "fijl":
        A = vj.fijl(args.seed, x.shape, args.rate, args.condition_number)
    else:
        A = vj.hadamard(args.seed, x.shape, args.rate, binary=args.operator == "binary")
    save_measurement(args.output, A, *vj.measure(args.seed, A, x, args.snr))
    print(f"Wrote {A.output_shape[0]:,} measurements of shape {x.shape} to {args.output}")
    return 0
