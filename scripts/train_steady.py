"""Train the second stage's fine net in that stage, from the sharper one. Run again to resume."""

import argparse
import dataclasses
from pathlib import Path

from support.problems import load_image
from tqdm import tqdm
from train_parts.descent import train
from train_parts.instruments import SIDE

import vampjax as vj
from vampjax.training import RECIPES

RECIPE = dataclasses.replace(
    RECIPES["fine"],
    sigmas=(0.8, 4, 7, 11, 16, 22, 32, 55, 110),
    patch=SIDE,
    batch=8,
    steps=1800,
    learning_rate=0.0015,
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds train400/")
    parser.add_argument("-o", "--output", default="vampjax/data/dncnn-steady.npz")
    args = parser.parse_args()
    images = [load_image(path) for path in sorted((args.data / "train400").glob("*.png"))]
    if not images:
        parser.error(f"{args.data} has no pictures in train400/")

    bundled, checkpoint = vj.dncnn(), Path(f"{args.output}.checkpoint")
    start = {name: v for name, v in bundled.fine.params["params"].items() if name != "critic"}
    with tqdm(total=RECIPE.steps) as bar:
        params = train(
            images, RECIPE, checkpoint, {"params": start}, lambda step, _: bar.update(step - bar.n)
        )
    fine = bundled.fine.replace(params=params)
    bundled.steady.replace(fine=fine).save(args.output)
    checkpoint.unlink()


if __name__ == "__main__":
    main()
