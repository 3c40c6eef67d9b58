"""The `pypsa-hcng` command.

Each subcommand is a module with `register(subparsers)`. It sets a `handler`, which returns the
exit code, and raises ValueError or OSError for a user's mistake.
"""

import argparse
import os
import sys
from collections.abc import Sequence

from pypsa_hcng import __version__
from pypsa_hcng.cli import convert, paper, run, sweep
from pypsa_hcng.cli.console import command_settings


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pypsa-hcng",
        description="Dispatch power and hydrogen-blended gas networks together.",
        epilog="Start with: pypsa-hcng run six-bus --h2 0.2 -o out.nc",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (run, sweep, convert, paper):
        command.register(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The exit code is 0, 1 if a solve failed, or 2 if the input was refused."""
    parser, argv = _parser(), sys.argv[1:] if argv is None else argv
    if not argv:
        parser.print_help(sys.stderr)
        return 2
    args = parser.parse_args(argv)
    try:
        with command_settings():
            code = args.handler(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, as with `| head`. Python would report it again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ModuleNotFoundError) as error:
        print(f"pypsa-hcng: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("pypsa-hcng: interrupted", file=sys.stderr)
        return 130
    return code
