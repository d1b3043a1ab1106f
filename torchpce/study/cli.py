"""The command line's entry point and error handling. Nothing heavy is imported until a command runs."""

import argparse
import importlib
import os
import re
import sys
import warnings
from collections.abc import Sequence

from torchpce import __version__
from torchpce.core.errors import TorchPCEWarning
from torchpce.core.extras import MissingExtraError
from torchpce.study.commands import COMMANDS

_MISTAKE_STATUS = 2
_INTERRUPTED_STATUS = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. A user's mistake prints one line and gives status 2."""
    options = _parser().parse_args(_with_negative_values_joined(sys.argv[1:] if arguments is None else arguments))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("default", TorchPCEWarning)
            options.run_command(options)
            sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as head, has seen enough.
        nowhere = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nowhere, sys.stdout.fileno())
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except (TypeError, ValueError, MissingExtraError) as error:
        return _fail(str(error).replace("drop_failed=True", "--drop-failed"))
    except MemoryError:
        return _fail("Out of memory. Use fewer runs or outputs.")
    except KeyboardInterrupt:
        return _INTERRUPTED_STATUS
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="torchpce", description="Uncertainty quantification from simulator runs.")
    parser.add_argument("--version", action="version", version=f"torchpce {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name in COMMANDS:
        command = importlib.import_module(f"torchpce.study.commands.{name}")
        subparser = subparsers.add_parser(name, help=command.HELP, description=command.HELP)
        command.add_arguments(subparser)
        subparser.set_defaults(run_command=command.run)
    return parser


def _with_negative_values_joined(arguments: Sequence[str]) -> list[str]:
    """``--below -1e-3`` as ``--below=-1e-3``, since argparse takes a negative number with an exponent for a flag."""
    joined: list[str] = []
    for argument in arguments:
        follows_flag = bool(joined) and re.fullmatch(r"--[a-z-]+", joined[-1]) is not None
        if follows_flag and re.fullmatch(r"-[\d.]+[eE][+-]?\d+", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def _show_warning(message: Warning | str, *details: object, **more: object) -> None:
    print(f"torchpce: warning: {message}", file=sys.stderr)


def _fail(message: str) -> int:
    one_line = " ".join(message.splitlines())
    print(f"torchpce: error: {one_line}", file=sys.stderr)
    return _MISTAKE_STATUS
