"""Running a command: its warnings, its errors and its exit status.

Nothing heavy is imported until a command runs, so that ``--help`` answers at once.
"""

from __future__ import annotations

import atexit
import gc
import logging
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NoReturn

from .._model import EffortlessError, EffortlessWarning, one_line
from .messages import Messages
from .parser import PROGRAM, build_parser


def _stop(number: int, frame: Any) -> NoReturn:
    raise KeyboardInterrupt


@contextmanager
def _terminal(messages: Messages, verbose: bool, quiet: bool) -> Iterator[None]:
    """Show warnings as single lines, and let SIGTERM clean up as Ctrl-C does."""
    logger, handler = logging.getLogger("effortless_roman"), logging.StreamHandler()
    compiling = logger.getChild("compiling")
    levels = logger.level, compiling.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO if verbose else logging.WARNING)
    compiling.setLevel(logging.WARNING if quiet else logging.INFO)
    previous = signal.signal(signal.SIGTERM, _stop)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", EffortlessWarning)
            warnings.showwarning = messages.warn  # type: ignore[assignment]
            yield
    finally:
        messages.finish()
        signal.signal(signal.SIGTERM, previous)
        logger.removeHandler(handler)
        logger.setLevel(levels[0])
        compiling.setLevel(levels[1])


@contextmanager
def _settling() -> Iterator[None]:
    """Spare the garbage collector all passes over what a block imports, and the one at the exit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)


def main(argv: Sequence[str] | None = None, *, owns_process: bool = False) -> int:
    """Run a command and return its exit status."""
    parser = build_parser()
    args = parser.parse_args(argv)
    if args.version:
        from .. import __version__

        sys.stdout.write(f"{PROGRAM} {__version__}\n")
        return 0
    if args.command is None:
        parser.error("a command is needed")
    if (
        args.command == "mosaic"
        and "imcom_config" not in args
        and not (args.inputs and args.output)
    ):
        parser.error("mosaic needs INPUT and -o/--output, or else --imcom-config")
    messages = args.messages = Messages(args.flags(), args.verbose)
    try:
        with _terminal(messages, args.verbose, args.quiet):
            with _settling() if owns_process else nullcontext():
                from . import commands

            return getattr(commands, args.command)(args) or 0
    except KeyboardInterrupt:
        sys.stderr.write(f"{PROGRAM}: interrupted\n")
        return 130
    except BrokenPipeError:  # as when piped into head
        return 141
    except Exception as error:
        if args.debug:
            raise
        hint = "" if isinstance(error, EffortlessError | OSError) else " (--debug shows where)"
        messages.error(one_line(error) + hint)
        return 1


def program() -> int:
    """Run the command line as a process of its own."""
    return main(owns_process=True)
