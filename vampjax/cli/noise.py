"""The options of `reconstruct` that say what noise y has."""

import argparse
import math
from typing import Any

import numpy as np

import vampjax as vj
from vampjax.arguments import check_number, check_variance
from vampjax.cli.common import sides
from vampjax.cli.inputs import read_real
from vampjax.cli.instruments.setup import Setup


def _number_or_file(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("noise, in the units of y as read").add_argument
    add(
        "--noise-var",
        type=_number_or_file,
        help="per measurement: a number, or a file laid out like y "
        "(default: the measurement file's, else learned)",
    )
    add("--poisson", type=float, metavar="SCALE", help="y is photon counts, each worth SCALE")
    add("--background", type=_number_or_file, help="the mean of those counts with no signal")
    add("--clip-low", type=float, help="y at or below this is saturated")
    add("--clip-high", type=float, help="y at or above this is saturated")
    add("--fit-offset", action="store_true", help="y holds an unknown constant")


def files(args: argparse.Namespace) -> list[str]:
    return [value for value in (args.noise_var, args.background) if isinstance(value, str)]


def _limits(args: argparse.Namespace) -> dict[str, float]:
    given = {"low": args.clip_low, "high": args.clip_high}
    return {name: limit for name, limit in given.items() if limit is not None}


def check(args: argparse.Namespace) -> None:
    for name, value in (("--noise-var", args.noise_var), ("--background", args.background)):
        if isinstance(value, float):
            check_variance(name, value)
    limits = _limits(args)
    for name, limit in limits.items():
        check_number(f"--clip-{name}", limit, "a finite number")
    if limits.get("low", -math.inf) > limits.get("high", math.inf):
        raise ValueError("--clip-low must not be above --clip-high")
    if args.poisson is None:
        if args.background is not None:
            raise ValueError("--background is only for --poisson: subtract it, or use --fit-offset")
        return
    check_number("--poisson", args.poisson, "above 0", lambda scale: 0 < scale < math.inf)
    if limits:
        raise ValueError("--poisson and the --clip options exclude each other: give one")


def _per_entry(option: str, given: float | str | None, setup: Setup) -> Any:
    if not isinstance(given, str):
        return given
    values = read_real(given, option.replace("-", "_")).squeeze()
    expected = tuple(side for side in (setup.read_shape or setup.y.shape) if side > 1)
    if values.shape != expected:
        raise ValueError(
            f"--{option} {given} is {sides(values.shape)} but y is {sides(expected)}: "
            "give one value per measurement"
        )
    if values.min() < 0:
        raise ValueError(f"--{option} {given} holds negative values")
    return setup.arrange(values).reshape(setup.y.shape)


def settings(args: argparse.Namespace, setup: Setup) -> dict[str, Any]:
    """As `solve` takes them."""
    noise_var, limits = _per_entry("noise-var", args.noise_var, setup), _limits(args)
    noise_var = setup.noise_var if noise_var is None else noise_var
    found = {"noise_var": noise_var, "fit_offset": args.fit_offset}
    if args.poisson is None and not limits:
        return found
    if np.iscomplexobj(setup.y) or setup.A.complex_output:
        raise ValueError("--poisson and the --clip options need real measurements")
    if limits:
        return found | {"noise": vj.clipped(**limits)}
    background = _per_entry("background", args.background or 0.0, setup)
    return found | {"noise": vj.poisson(args.poisson, background)}
