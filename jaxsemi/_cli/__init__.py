"""The command line. Nothing here imports JAX until a command needs it."""

import gc
import os
import sys

import click

from jaxsemi._cli.commands import jaxsemi
from jaxsemi._errors import DataError


def run(arguments: list[str]) -> int:
    """Run a command, and return its exit code. Every error becomes one line."""
    try:
        return jaxsemi.main(arguments or ["--help"], "jaxsemi", standalone_mode=False) or 0
    except (click.Abort, KeyboardInterrupt):
        message, code = "Interrupted.", 130
    except click.ClickException as error:
        command = "compare" if arguments[:1] == ["compare"] else "fit"
        message, code = f"{error.format_message()} See jaxsemi {command} --help.", 2
    except Exception as error:
        if os.environ.get("JAXSEMI_DEBUG"):
            raise
        message, code = str(error), 1
        if isinstance(error, MemoryError):
            message = "Out of memory. Fit a random sample, or use fewer columns."
        elif not isinstance(error, DataError | ImportError | OSError):
            hint = "Set JAXSEMI_DEBUG=1 for the traceback."
            message = f"Unexpected {type(error).__name__}: {message[:300]} {hint}"
    click.echo(f"Error: {' '.join(message.split())}", err=True)
    return code


def main() -> None:
    # Imports and tracing make many objects that live on; looking them over is wasted time.
    gc.set_threshold(200_000, 50, 100)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    code = run(sys.argv[1:])
    for stream in (sys.stdout, sys.stderr):
        stream.flush()
    # A normal exit would wait for any computation that Ctrl-C abandoned.
    os._exit(code)
