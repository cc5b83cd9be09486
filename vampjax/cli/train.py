"""Fine-tune the bundled denoiser on a folder of images, or train it from scratch."""

import argparse
import dataclasses
from pathlib import Path

import numpy as np

import vampjax as vj
from vampjax.arguments import check_count
from vampjax.cli.targets import check_ending, check_targets
from vampjax.denoisers.bundled import BundledDnCNN, TrainedNet
from vampjax.denoisers.network import MultiScaleDnCNN
from vampjax.files import read_image
from vampjax.files.images import IMAGE_SUFFIXES

_FINE_TUNING = {"steps": 1000, "learning_rate": 0.002}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, help="clean images; colour ones are converted to grey")
    add("-o", "--output", type=Path, required=True, help="the weights file, for dncnn(path)")
    add("--from-scratch", action="store_true", help="start from random weights; takes hours")
    add("--steps", type=int, help="per net (default: 1000, or 26000 from scratch)")


def _read_folder(folder: Path) -> dict[Path, np.ndarray]:
    paths = sorted(path for path in folder.iterdir() if path.suffix.lower() in IMAGE_SUFFIXES)
    images = {path: read_image(path, grey=True) for path in paths if not path.name.startswith(".")}
    if not images:
        raise ValueError(f"{folder} holds no images ({', '.join(IMAGE_SUFFIXES)})")
    # The recipe's noise levels assume [0, 1], which float and 12-bit files rarely fill.
    low = min(image.min() for image in images.values())
    span = max(image.max() for image in images.values()) - low
    if span == 0:
        raise ValueError(f"the images in {folder} are blank")
    return {path: (image - low) / span for path, image in images.items()}


def run(args: argparse.Namespace) -> int:
    from tqdm import tqdm

    from vampjax.training import RECIPES, train

    if args.steps is not None:
        check_count("--steps", args.steps)
    images = _read_folder(args.folder)
    check_targets([args.output], images)
    check_ending(args.output, ".npz", "weights file")
    checkpoints = {name: Path(f"{args.output}.{name}.checkpoint") for name in RECIPES}
    check_targets(checkpoints.values(), images)
    nets = {}
    for name, recipe in RECIPES.items():
        changes: dict = {} if args.from_scratch else dict(_FINE_TUNING)
        recipe = dataclasses.replace(
            recipe, **changes | ({"steps": args.steps} if args.steps else {})
        )
        start = None if args.from_scratch else getattr(vj.dncnn(), name).params
        with tqdm(total=recipe.steps, desc=f"{name} net") as bar:

            def report(step: int, loss: float, bar: tqdm = bar) -> None:
                bar.set_postfix_str(f"loss {loss:.3f}", refresh=False)
                bar.update(step - bar.n)

            params = train(list(images.values()), recipe, checkpoints[name], start, report)
        nets[name] = TrainedNet(MultiScaleDnCNN(recipe.widths, recipe.depths), params)
    BundledDnCNN(nets["fine"], nets["light"]).save(args.output)
    for checkpoint in checkpoints.values():
        checkpoint.unlink()
    print(f"Wrote {args.output}")
    return 0
