"""The command line: read the arguments, start the command, and word whatever goes wrong."""

import argparse
import atexit
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import metadata
from typing import NoReturn

from qkdjax.cli import machine, usage
from qkdjax.core.errors import InputError
from qkdjax.report import workers

# Exit statuses.
FINISHED = 0
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130

# Hydra's flags that are refused, and what to use in their place.
_INSTEAD = {
    ("--config-path", "-cp"): "--config-dir",
    ("--info", "-i"): "--cfg all",
    ("--hydra-help",): "--help",
    ("--experimental-rerun",): "--repeat DIR",
    ("--shell-completion", "-sc"): "--cfg job, which lists the keys",
}
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


class _Parser(argparse.ArgumentParser):
    """A parser that raises `InputError`, where argparse would print its own usage and exit."""

    def error(self, message: str) -> NoReturn:
        _, _, unrecognized = message.partition("unrecognized arguments: ")
        raise InputError(f"{message}. {usage.hint(unrecognized.split())}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # α and δ must not crash a console that lacks them
    if argv is None:
        argv = sys.argv[1:]
    try:
        with _terminate_as_interrupt(), _rare_collections():
            return _dispatch(list(argv))
    except KeyboardInterrupt as interrupt:
        print(f"Interrupted. {interrupt}".strip(), file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # as after `--cfg job | head`; Python would complain again on exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except Exception as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        print(f"Error: {usage.reason(error)}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else FAILED


def _dispatch(argv: list[str]) -> int:
    """Answer `--help` and `--version` at once, and hand anything else to `commands`."""
    _refuse_unsupported_flags(argv)
    arguments = _parser().parse_intermixed_args(argv, argparse.Namespace(argv=argv))
    if arguments.help:
        print(usage.text())
        return FINISHED
    if arguments.version:
        print(f"qkdjax {metadata.version('qkdjax')}")
        return FINISHED
    if arguments.package is not None and not arguments.cfg:
        raise InputError("--package: this picks a part of what --cfg prints. Add --cfg job.")
    will_draw = arguments.draw and not arguments.cfg
    with workers.started(machine.spare_cores() if will_draw else 0):
        from qkdjax.cli import commands  # JAX and Hydra take seconds to import, and help needs neither

        return FINISHED if commands.run(arguments) else FAILED


def _refuse_unsupported_flags(argv: list[str]) -> None:
    for argument in argv:
        flag, _, _ = argument.partition("=")
        for spellings, instead in _INSTEAD.items():
            if flag in spellings:
                raise InputError(f"{flag}: this flag of Hydra's is not supported. Use {instead}.")


def _parser() -> _Parser:
    """Declare the flags. `usage.text` explains them to the user."""
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--help", "-h", action="store_true")
    parser.add_argument("--version", action="store_true")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--multirun", "-m", action="store_true")
    mode.add_argument("--run", "-r", action="store_true")  # the default
    parser.add_argument("--package", "-p")
    parser.add_argument("--config-dir", "-cd")
    parser.add_argument("--config-name", "-cn", default="config")
    parser.add_argument("--cfg", "-c", choices=("job", "hydra", "all"))
    # This concerns only Hydra's own keys. Those of the study are always resolved.
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("--no-draw", dest="draw", action="store_false")
    earlier_folder = parser.add_mutually_exclusive_group()
    for flag in ("--resume", "--repeat", "--redraw"):
        earlier_folder.add_argument(flag)
    return parser


@contextmanager
def _rare_collections() -> Iterator[None]:
    """Collect garbage rarely.

    Imports make a million objects that never die. Python would search them for cycles again and again, and
    several times more on its way out.
    """
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, so that a scheduler or `kill` leaves a folder that says `interrupted`."""
    if threading.current_thread() is not threading.main_thread():  # only that thread may handle signals
        yield
        return
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)
