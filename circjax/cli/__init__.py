"""The command line. Nothing here imports JAX until a command runs, so that help and usage errors are instant."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence

from circjax.errors import CircjaxError, CircjaxWarning


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. The exit status is 0, or 1 for a fit that did not converge, or 2 for an error."""
    from circjax.cli.app import app

    with warnings.catch_warnings():
        warnings.simplefilter("default", CircjaxWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
        if hasattr(sys.stdout, "reconfigure"):  # a degree sign must not crash an ASCII terminal
            sys.stdout.reconfigure(errors="replace")
        try:
            app(args=arguments, prog_name="circjax")
        except CircjaxError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)
