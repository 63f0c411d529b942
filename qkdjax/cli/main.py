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

from qkdjax.cli import machine, typos, usage
from qkdjax.core.errors import InputError
from qkdjax.report import workers

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
# Hydra's flags that are refused, and what to use.
_INSTEAD = {
    ("--config-path", "-cp"): "--config-dir",
    ("--info", "-i"): "--cfg all",
    ("--hydra-help",): "--help",
    ("--experimental-rerun",): "--repeat DIR",
    ("--shell-completion", "-sc"): "--cfg job, which lists the keys",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. {usage.hint(message.partition('unrecognized arguments: ')[2].split())}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # α and δ must not crash a console that lacks them
    try:
        with _terminate_as_interrupt(), _rare_collections():
            return _dispatch(list(sys.argv[1:] if argv is None else argv))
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
    for flag in (argument.partition("=")[0] for argument in argv):
        for flags, instead in _INSTEAD.items():
            if flag in flags:
                raise InputError(f"{flag}: this flag of Hydra's is not supported. Use {instead}.")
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
    parser.add_argument(
        "--resolve", action="store_true"
    )  # for Hydra's own keys: the study's are always resolved
    parser.add_argument("--no-draw", dest="draw", action="store_false")
    earlier = parser.add_mutually_exclusive_group()
    for name in ("--resume", "--repeat", "--redraw"):
        earlier.add_argument(name)
    arguments = parser.parse_intermixed_args(argv, argparse.Namespace(argv=argv))
    if arguments.help or arguments.version:
        print(usage.text() if arguments.help else f"qkdjax {metadata.version('qkdjax')}")
        return 0
    if arguments.package is not None and not arguments.cfg:
        raise InputError("--package: this picks a part of what --cfg prints. Add --cfg job.")
    typos.refuse(arguments.overrides)
    with workers.started(machine.spare_cores() if arguments.draw and not arguments.cfg else 0):
        from qkdjax.cli import commands  # JAX and Hydra take seconds to import, and help needs neither

        return 0 if commands.run(arguments) else FAILED


@contextmanager
def _rare_collections() -> Iterator[None]:
    """Imports make a million objects that never die, which Python would search for cycles again and again."""
    usual = gc.get_threshold()
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)  # and several times more on its way out
    try:
        yield
    finally:
        gc.set_threshold(*usual)


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """A scheduler or `kill` then leaves a folder that says `interrupted`."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)
