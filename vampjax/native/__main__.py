"""`python -m vampjax.native` says whether the C++ kernels are in use, and `--build` builds them."""

import argparse

from vampjax.native.build import BuildError, build
from vampjax.native.library import obstacle


def main() -> None:
    parser = argparse.ArgumentParser("python -m vampjax.native", description=__doc__)
    parser.add_argument("--build", action="store_true", help="compile them for this jaxlib first")
    if parser.parse_args().build:
        try:
            build()
        except BuildError as error:
            raise SystemExit(f"The C++ kernels could not be built: {error}") from None
    if reason := obstacle():
        raise SystemExit(f"The C++ kernels are not in use: {reason}")
    print("The C++ kernels are in use")


if __name__ == "__main__":
    main()
