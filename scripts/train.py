"""Train the bundled denoiser's nets from scratch on DATA/train400. Run it again to resume."""

import argparse
from pathlib import Path

from vampjax.cli import main

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds train400/")
    parser.add_argument("-o", "--output", default="vampjax/data/dncnn.npz")
    args, rest = parser.parse_known_args()
    folder = str(args.data / "train400")
    raise SystemExit(main(["train", folder, "--from-scratch", "-o", args.output, *rest]))
