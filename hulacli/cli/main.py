"""The `hula` command. Each command imports what it needs when it runs, so that `--help` is instant."""

import atexit
import gc
import io
import logging
import os
import sys

import click

from hulacli import __version__
from hulacli.cli.check import check
from hulacli.cli.compare import compare
from hulacli.cli.diagnose import diagnose
from hulacli.cli.effects import effects
from hulacli.cli.export import export
from hulacli.cli.fit import fit
from hulacli.cli.init import init
from hulacli.cli.optimize import optimize
from hulacli.cli.predict import predict
from hulacli.cli.prepare import prepare
from hulacli.cli.shares import shares
from hulacli.cli.simulate import simulate
from hulacli.errors import HulaError
from hulacli.runs.pipes import closed_pipe_noticed

_COMMANDS = [fit, predict, diagnose, check, effects, shares, optimize, compare, export, init, simulate, prepare]
# The imports make a million objects and no garbage. At Python's 700, collecting takes a fifth of their time.
_OBJECTS_PER_COLLECTION = 50_000


class _StandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        tqdm.write(record.getMessage(), sys.stderr)  # keeps clear of a progress bar


class _Hula(click.Group):
    def list_commands(self, context: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, context: click.Context) -> None:
        """Turn failures into a message and an exit code."""
        try:
            with closed_pipe_noticed():
                try:
                    super().invoke(context)
                finally:
                    sys.stdout.flush()
        except HulaError as error:
            click.echo(f"Error: {error}", err=True)
            context.exit(error.exit_code)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except OSError as error:
            click.echo(f"Error: {error.filename or 'output'}: {error.strerror or error}.", err=True)
            context.exit(1)
        except MemoryError:
            click.echo("Error: out of memory. Lower `memory` in the config, or use fewer --threads.", err=True)
            context.exit(1)
        except KeyboardInterrupt as interrupt:
            resumable = " Repeat the command, without --overwrite, to resume." * (context.invoked_subcommand == "fit")
            click.echo(f"Interrupted.{resumable}", err=True)
            context.exit(getattr(interrupt, "exit_code", 130))


@click.group(cls=_Hula, commands=_COMMANDS, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="hula")
def hula() -> None:
    """Bayesian logits, probits and other latent variable models, on big data.

    \b
    Example:
      hula fit purchases.yaml
      hula predict purchases.yaml new.csv
    """
    log = logging.getLogger("hulacli")
    log.handlers = [_StandardError()]
    log.setLevel(logging.INFO)


def _print_any_text() -> None:
    """Files and pipes get UTF-8, where Windows would use a code page that lacks most letters."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            own = stream.isatty() or os.environ.get("PYTHONIOENCODING")
            errors = "backslashreplace" if stream.errors == "strict" else stream.errors
            stream.reconfigure(encoding=stream.encoding if own else "utf-8", errors=errors)


def main() -> None:
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)  # which spares a last collection
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # its own would keep 50 MB after the reading
    _print_any_text()
    # On Windows, click would expand the * and $ of a user's expression or label, even in quotes.
    hula(prog_name="hula", windows_expand_args=False)
