"""The `fstcore` command. Each subcommand is a module, loaded only when it runs."""

import atexit
import gc
import importlib
import io
import logging
import os
import signal
import sys
from typing import NoReturn

import click

from fstcore import __version__
from fstcore.backend.launcher import ignore_launcher, launched_as
from fstcore.backend.registry import plug_ins
from fstcore.errors import FstError, printable

_DISTRIBUTED = ("decode", "score", "train")
_COMMANDS = (
    *_DISTRIBUTED,
    "align",
    "graph",
    "build",
    "compose",
    "convert",
    "info",
    "draw",
    "backends",
    "demo",
)

# `run` acts on it, before anything is logged.
_ALONE = click.Option(
    ["--alone"], is_flag=True, expose_value=False, help="Under mpirun, be an ordinary process."
)

log = logging.getLogger("fstcore")


class _Commands(click.Group):
    """The commands of this package, and those that others add by entry point."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [*_COMMANDS, *plug_ins("fstcore.commands")]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in _COMMANDS:
            command = importlib.import_module(f"fstcore.cli.{cmd_name}").command
        elif cmd_name in plug_ins("fstcore.commands"):
            command = plug_ins("fstcore.commands")[cmd_name].load()
        else:
            return None
        if _ALONE not in command.params:
            command.params.append(_ALONE)
        return command


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, prog_name="fstcore")
@click.pass_context
def commands(context: click.Context) -> None:
    """Decode, train and compare weighted finite-state transducers."""
    if launched_as()[1] > 1 and context.invoked_subcommand not in _DISTRIBUTED:
        cause = f"{context.invoked_subcommand} runs as one process; start it without mpirun, or give --alone"
        raise FstError(cause)


def run(arguments: list[str] | None = None) -> int:
    """Run a command, and return its exit code. Under MPI all ranks meet an error, and one reports it."""
    if "--alone" in (sys.argv[1:] if arguments is None else arguments):
        ignore_launcher()
    handler = logging.StreamHandler() if launched_as()[0] == 0 else logging.NullHandler()
    handler.setFormatter(logging.Formatter("fstcore: %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        code = commands.main(arguments, "fstcore", standalone_mode=False)
        sys.stdout.flush()
        return code or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
    except click.ClickException as error:
        log.error(printable(error.format_message()))
    except (click.Abort, KeyboardInterrupt) as error:
        if isinstance(error.__cause__, EOFError):  # click takes this for the user's Ctrl-D
            raise error.__cause__ from None
        return 128 + signal.SIGINT
    except (FstError, OSError) as error:
        log.error(printable(str(error)))
    except MemoryError:
        log.error("out of memory")
    finally:
        log.removeHandler(handler)
    return 2


def main() -> NoReturn:
    if hasattr(signal, "SIGPIPE"):
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # a closed pipe ends the run quietly
    if launched_as()[1] > 1 and "--alone" not in sys.argv:
        # A rank that unwinds may wait for ever on another. If one dies, the launcher ends them all.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    else:
        # Unwinding removes partial files.
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # nothing here calls BLAS
    # Searching Numba's many objects for garbage, as it loads and at exit, would double a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    sys.exit(run())
