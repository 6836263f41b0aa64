"""The command line. It only parses arguments and builds flowgraphs.

Commands import the rest of the package when they run, so that `--help` answers at once.
"""

import gc
import io
import os
import signal
import sys
from typing import NoReturn

import click

from capastream._version import __version__
from capastream.cli.calibrate import calibrate
from capastream.cli.checks import in_options
from capastream.cli.control import control
from capastream.cli.crlb import crlb
from capastream.cli.demo import demo
from capastream.cli.estimate import estimate
from capastream.cli.history import history
from capastream.cli.install_grc import install_grc
from capastream.cli.keygen import keygen
from capastream.cli.locate import locate
from capastream.cli.plot import plot
from capastream.cli.simulate import simulate
from capastream.cli.sweep import sweep
from capastream.cli.track import track
from capastream.errors import BlockError, InputError
from capastream.monitor.logs import log_to_stderr
from capastream.printable import printable


@click.group(
    commands=[
        demo,
        track,
        estimate,
        locate,
        history,
        simulate,
        calibrate,
        crlb,
        sweep,
        plot,
        control,
        keygen,
        install_grc,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(__version__, prog_name="capastream")
def commands() -> None:
    """Find and track directions of arrival with a continuous aperture or a discrete array."""


def main() -> NoReturn:
    # Loading the compiler makes so many objects that collections would take a fifth of the start.
    gc.set_threshold(50_000)
    log_to_stderr(in_options)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A station may have any name, in any locale.
        sys.stdout.reconfigure(encoding="utf-8")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sys.exit(commands.main(prog_name="capastream", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.ClickException as error:
        _fail(error.format_message(), 2)
    except click.Abort:
        _fail("interrupted before the end of the input", 1)
    except (InputError, BlockError, OSError, MemoryError) as error:
        cause = error.__cause__ if isinstance(error, BlockError) else error
        if isinstance(cause, OSError):  # Or what stdout still holds would fail again at the exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(cause, BrokenPipeError):
            sys.exit(0)  # The reader has all it wanted, as with `| head`.
        _fail(*((str(cause), 2) if isinstance(cause, InputError) else (str(error), 1)))


def _fail(message: str, status: int) -> NoReturn:
    click.echo(f"capastream: error: {printable(' '.join(in_options(message).split()))}", err=True)
    sys.exit(status)
