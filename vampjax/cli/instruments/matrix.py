"""`--matrix`: the user's own y and A, checked against each other."""

import argparse
import functools
import math
from typing import Any

import numpy as np
import scipy.sparse

import vampjax as vj
from vampjax.cli.common import note, sides
from vampjax.cli.inputs import check_range, read_values
from vampjax.cli.instruments.layout import Layout, layout_hint
from vampjax.cli.instruments.setup import Setup
from vampjax.files import read_matrix
from vampjax.files.arrays import is_column_major, is_table

TITLE = "your own matrix"
OPTIONS = ("matrix", "order", "shape")


def configure(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--matrix", help="A, dense or sparse: .npy, .npz, .mat, .h5, .cfl or CSV, or FILE:NAME")
    add(
        "--order",
        choices=("C", "F"),
        help="how A flattens the signal and y: C by rows, F by columns as in MATLAB's x(:) "
        "(default: F for a .mat or .cfl matrix, else C)",
    )


def _row_remedy(args: argparse.Namespace, y: np.ndarray, matrix: Any) -> str:
    rows, columns = matrix.shape
    if is_table(args.input) and y.ndim == 1 and y.size == rows + 1 and y[0] == 0:
        return "y starts with 0, which may be the heading that pandas writes. If so, remove it"
    if y.size == columns or (args.shape and math.prod(args.shape) == rows != columns):
        return "transpose the matrix"
    if is_table(args.input) and y.shape == (rows, 2):
        return "y has two columns. Remove any index column, and write decimals with a point"
    if y.ndim > 1 and rows in y.shape:
        return f"y seems to hold {y.size // rows} sets of measurements. Give one at a time"
    return "check that they belong together, and that no row is missing"


def _check_shapes(args: argparse.Namespace, y: np.ndarray, matrix: Any) -> None:
    rows, columns = matrix.shape
    if rows != y.size:
        layout = f" ({sides(y.shape)})" if y.ndim > 1 else ""
        raise ValueError(
            f"y has {y.size} values{layout} but the matrix is {rows}×{columns}: "
            + _row_remedy(args, y, matrix)
        )
    if args.shape is None:
        raise ValueError(f"--shape is needed: an image's height and width, or {columns} if 1-D")
    given, size = " ".join(map(str, args.shape)), math.prod(args.shape)
    if size != columns:
        remedy = f"its sides multiply to {size}"
        if columns == size + 1 and is_table(args.matrix):
            remedy = "remove any index column from the matrix"
        elif columns == 3 * size:
            remedy = f"for colour, use --shape {given} 3"
        raise ValueError(f"--shape {given} does not fit the matrix's {columns} columns: {remedy}")


def load(args: argparse.Namespace) -> Setup:
    """Also settles `args.order`, and says so if another layout suits y far better."""
    y, matrix = read_values(args.input, "y"), read_matrix(args.matrix)
    check_range(args.matrix, matrix.data if scipy.sparse.issparse(matrix) else matrix)
    _check_shapes(args, y, matrix)
    args.order = args.order or ("F" if is_column_major(args.matrix) else "C")
    layout = Layout(tuple(args.shape), args.order)
    if hint := layout_hint(matrix, y, layout):
        note(hint)
    if args.order == "F":
        matrix = matrix[:, np.arange(matrix.shape[1]).reshape(args.shape, order="F").ravel()]
    arrange = functools.partial(np.ravel, order=args.order)
    A = vj.as_operator(matrix, args.shape)
    return Setup(A, arrange(y), read_shape=y.shape, arrange=arrange)
