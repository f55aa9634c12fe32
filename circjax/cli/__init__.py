"""The command line. Nothing here imports JAX until a command runs, so that help and usage errors are instant."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence

from circjax.cli.flags import as_flags
from circjax.errors import CircjaxError, CircjaxWarning


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. The exit status is 0, or 1 for a fit that did not converge, or 2 for an error."""
    from circjax.cli.app import app

    # A study is described in a file, whose keys are spelled as Python's arguments are.
    words = list(sys.argv[1:] if arguments is None else arguments)
    is_study = words[:1] == ["study"]

    def tell(kind: str, message: object) -> None:
        print(f"{kind}: {message if is_study else as_flags(str(message))}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("default", CircjaxWarning)
        warnings.showwarning = lambda message, *_, **__: tell("Warning", message)
        if hasattr(sys.stdout, "reconfigure"):  # a degree sign must not crash an ASCII terminal
            sys.stdout.reconfigure(errors="replace")
        try:
            app(args=arguments, prog_name="circjax", obj=words)
        except CircjaxError as error:
            tell("Error", error)
            sys.exit(2)
