"""The `vampjax` command. Each subcommand is a module with `configure` and `run`."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

import vampjax as vj
from vampjax import interrupts

_EXIT_CODES = "exit codes: 0 done, 1 the estimate cannot be trusted, 2 bad input, 130 interrupted"
_INTERRUPTED = 130


def _run(argv: Sequence[str] | None) -> int:
    with interrupts.deferred():
        from vampjax.cli import cache, demo, reconstruct, simulate, train
        from vampjax.cli.common import note

    parser = argparse.ArgumentParser("vampjax", description=vj.__doc__, epilog=_EXIT_CODES)
    parser.add_argument("--version", action="version", version=vj.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (demo, simulate, reconstruct, train):
        name, summary = module.__name__.rpartition(".")[2], module.__doc__
        command = commands.add_parser(name, help=summary, description=summary, epilog=_EXIT_CODES)
        module.configure(command)
        command.add_argument(
            "--no-cache", action="store_true", help="neither keep nor reuse compiled programs"
        )
        command.set_defaults(run=module.run)
    args = parser.parse_args(argv)
    try:
        # The commands report a failed solve themselves.
        with warnings.catch_warnings(action="ignore", category=vj.SolveWarning):
            warnings.showwarning = lambda message, *_: note(str(message))  # type: ignore[assignment]
            with cache.caching(not args.no_cache):
                return args.run(args)
    except (ValueError, OSError, MemoryError) as error:
        interrupts.check()
        has_path = isinstance(error, OSError) and error.filename
        cause = f"{error.filename}: {error.strerror}" if has_path else str(error)  # type: ignore[union-attr]
        note(cause or "out of memory")
        return 2


def main(argv: Sequence[str] | None = None) -> int:
    try:
        with interrupts.noticed():
            return _run(argv)
    except KeyboardInterrupt:
        print("vampjax: interrupted", file=sys.stderr, flush=True)
        if argv is None:
            # An orderly exit would wait for the compiler and for the running iteration.
            sys.stdout.flush()
            os._exit(_INTERRUPTED)
        return _INTERRUPTED
