"""The command line. It holds no physics, and imports the solver only when a command runs."""

import sys
from collections.abc import Sequence
from typing import NoReturn

import click

from gpuamea.base.errors import GpuameaError
from gpuamea.cli.commands import gpuamea
from gpuamea.runtime.ranks import Ranks, launched, world


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Bad input ends with a line or two on standard error, and exit status 2."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # batch jobs may have a locale without Greek letters
            stream.reconfigure(errors="replace")
    is_root = launched()[1] == 0
    try:
        words = sys.argv[1:] if arguments is None else arguments
        only_asks = not words or bool({"-h", "--help", "--version"} & set(words))
        if only_asks and not is_root:
            sys.exit(0)
        ranks = Ranks(None if only_asks else world())
        is_root = ranks.is_root
        with ranks.failing_together():
            sys.exit(
                gpuamea.main(arguments, prog_name="gpuamea", standalone_mode=False, obj=ranks) or 0
            )
    except click.exceptions.NoArgsIsHelpError as error:
        message, status = error.format_message(), 2
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "gpuamea"
        message, status = f"Error: {error.format_message()}\nSee `{command} --help`.", 2
    except GpuameaError as error:
        message, status = f"Error: {error}", 2
    except MemoryError:
        message, status = "Error: out of memory; use fewer modes, times or trajectories", 2
    except (click.Abort, KeyboardInterrupt):
        message, status = "Interrupted before there was a result.", 130
    if is_root:
        click.echo(message, err=True)
    sys.exit(status)
