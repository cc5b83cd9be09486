"""The `vampjax` command. Each subcommand is a module with `configure` and `run`."""

import argparse
import warnings
from collections.abc import Sequence

import vampjax as vj
from vampjax.cli import demo, reconstruct, simulate, train
from vampjax.cli.common import note

_EXIT_CODES = "exit codes: 0 done, 1 the estimate cannot be trusted, 2 bad input, 130 interrupted"


def _show_warning(message: Warning | str, *_: object) -> None:
    note(str(message))


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("vampjax", description=vj.__doc__, epilog=_EXIT_CODES)
    parser.add_argument("--version", action="version", version=vj.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (demo, simulate, reconstruct, train):
        name, summary = module.__name__.rpartition(".")[2], module.__doc__
        command = commands.add_parser(name, help=summary, description=summary, epilog=_EXIT_CODES)
        module.configure(command)
        command.set_defaults(run=module.run)
    args = parser.parse_args(argv)
    try:
        # The commands report a failed solve themselves.
        with warnings.catch_warnings(action="ignore", category=vj.SolveWarning):
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            return args.run(args)
    except (ValueError, OSError, MemoryError) as error:
        has_path = isinstance(error, OSError) and error.filename
        cause = f"{error.filename}: {error.strerror}" if has_path else str(error)  # type: ignore[union-attr]
        note(cause or "out of memory")
        return 2
    except KeyboardInterrupt:
        note("interrupted")
        return 130
