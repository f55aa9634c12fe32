"""The command line. Nothing here imports JAX until a command runs, so that help and usage errors are instant."""

from __future__ import annotations

import contextlib
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence

from circjax.cli import cache
from circjax.cli.flags import as_flags
from circjax.errors import CircjaxError, CircjaxWarning

# The last two are what a shell reports for the signals SIGINT and SIGPIPE.
_NOT_CONVERGED, _ERROR, _INTERRUPTED, _CLOSED_PIPE = 1, 2, 130, 141


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. The exit status is 0, or 1 for a fit that did not converge, or 2 for an error."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    # A study is described in a file, whose keys are spelled as Python's arguments are.
    is_study = words[:1] == ["study"]

    def tell(kind: str, message: object) -> None:
        print(f"{kind}: {message if is_study else as_flags(str(message))}", file=sys.stderr)

    try:
        status = _run(words, tell)
        sys.stdout.flush()
    except KeyboardInterrupt:
        status = _INTERRUPTED
    except BrokenPipeError:
        status = _CLOSED_PIPE
    except CircjaxError as error:
        status = _ERROR
        tell("Error", error)
    except BaseException:  # a panic in a Rust library is no Exception
        status = _ERROR
        traceback.print_exc()
    _drop_unwritable_output()
    sys.exit(status)


def _run(words: list[str], tell: Callable[[str, object], None]) -> int:
    import typer

    from circjax.cli.app import app

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if not cache.mend(str(message)):
            tell("Warning", message)

    if hasattr(sys.stdout, "reconfigure"):  # a degree sign must not crash an ASCII terminal
        sys.stdout.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", CircjaxWarning)
        warnings.showwarning = show
        try:
            # If typer fetched the words itself, it would on Windows take the ~ of a formula for the home folder.
            app(args=words, prog_name="circjax", obj=words)
        except SystemExit as stop:
            # Typer has the status 1 for troubles of its own too, such as a closed pipe.
            cause = stop.__context__
            if stop.code == _NOT_CONVERGED and cause is not None and not isinstance(cause, typer.Exit):
                raise cause from cause.__cause__
            return int(stop.code or 0)
    return 0


def _drop_unwritable_output() -> None:
    """Python would try it again as it ends, and replace the exit status."""
    try:
        sys.stdout.flush()
    except OSError:
        with contextlib.suppress(OSError):
            sys.stdout.close()
