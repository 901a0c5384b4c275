"""The command line: from arguments to a command, and from its errors to one line and an exit status.

Commands import what they need when they run, so that each starts quickly.
"""

import gc
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

import click

from ccmengine import __version__
from ccmengine.core.errors import CcmError, InputError
from ccmengine.node.memory import spare_address_space
from ccmtui._cli import info_commands, result_commands, run_commands, solve_commands
from ccmtui._cli.options import ascii_option
from ccmtui._cli.output import tell

_COMMANDS = (
    solve_commands.run,
    solve_commands.phases,
    solve_commands.states,
    solve_commands.estimate,
    solve_commands.resume,
    run_commands.list_command,
    run_commands.status,
    run_commands.attach,
    run_commands.wait,
    run_commands.stop,
    result_commands.export,
    result_commands.plot,
    info_commands.presets,
    info_commands.import_command,
    info_commands.info,
    info_commands.verify,
)


def main() -> NoReturn:
    # Start-up is most of a small run. Imports make no garbage, and the solver has threads of its own.
    gc.set_threshold(50_000)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    spare_address_space()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    status = execute(sys.argv[1:])
    # A stopped calculation may still be inside a kernel, which an orderly exit would wait for.
    os._exit(status)


class _Group(click.Group):
    """Lists its commands in the order of their use, and not by the alphabet."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_Group,
    commands=_COMMANDS,
    invoke_without_command=True,
    subcommand_metavar="[COMMAND] ...",
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Try: ccmtui run ferrimagnet --orders 2..10",
)
@ascii_option
@click.version_option(__version__, message="ccmtui %(version)s")
@click.pass_context
def ccmtui(context: click.Context, ascii_only: bool) -> int:
    """The coupled cluster method for quantum magnets. With no command, opens the app."""
    return 0 if context.invoked_subcommand else run_commands.open_app(ascii_only)


def execute(arguments: Sequence[str]) -> int:
    """Run one command line and return its exit status."""
    try:
        try:
            with ccmtui.make_context("ccmtui", list(arguments)) as context:
                return ccmtui.invoke(context) or 0
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except click.exceptions.Exit as request:
        return request.exit_code
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "ccmtui"
        _complain(f"{error.format_message()} (see {command} --help)")
        return error.exit_code
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        return 128 + signal.SIGPIPE
    except (CcmError, OSError, MemoryError) as error:
        from ccmengine.runs.attempts import Outcome

        outcome = Outcome.failed(error)
        _complain(_with_option(error, arguments) if isinstance(error, InputError) else outcome.cause)
        return outcome.exit_status


def _with_option(error: InputError, arguments: Sequence[str]) -> str:
    """The message, led by the option at fault unless it names that already."""
    message, name = str(error), (error.key or "").replace("_", "-")
    typed = f"--{name}" in (argument.partition("=")[0] for argument in arguments)
    return f"--{name}: {message}" if name and typed and name not in message else message


def _complain(message: str) -> None:
    tell("ccmtui: " + " ".join(message.split("\n")))
