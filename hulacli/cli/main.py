"""The `hula` command. Each command imports what it needs when it runs, so that `--help` is instant."""

import logging
import os
import sys
from importlib import import_module
from importlib.util import find_spec

import click

from hulacli import __version__
from hulacli.errors import HulaError

_NAMES = ("fit", "predict", "diagnose", "effects", "compare", "export", "init", "simulate", "prepare")
_COMMANDS = [getattr(import_module(f"hulacli.cli.{name}"), name) for name in _NAMES if find_spec(f"hulacli.cli.{name}")]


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
            resumable = (
                " Repeat the command, without --overwrite, to resume." if context.invoked_subcommand == "fit" else ""
            )
            click.echo(f"Interrupted.{resumable}", err=True)
            context.exit(getattr(interrupt, "exit_code", 130))


@click.group(cls=_Hula, commands=_COMMANDS, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="hula")
def hula() -> None:
    """Bayesian multinomial probit, and other latent variable models, on big data.

    \b
    Example:
      hula fit purchases.yaml
      hula predict purchases.yaml new.csv
    """
    log = logging.getLogger("hulacli")
    log.handlers = [_StandardError()]
    log.setLevel(logging.INFO)


def main() -> None:
    hula(prog_name="hula")
