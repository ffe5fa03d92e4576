"""The ``r2dpjax`` command. JAX is imported only once the arguments have been read."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from r2dpjax.cli.arguments import build_parser
from r2dpjax.cli.cache import compilation_cache
from r2dpjax.cli.progress import waiting


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = build_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):  # a console may lack the Greek letters
        sys.stdout.reconfigure(errors="replace")
    try:
        with waiting("Loading JAX."):
            command = importlib.import_module(f"r2dpjax.cli.{arguments.command}")
            importlib.import_module("r2dpjax.mechanisms")
        with compilation_cache(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            command.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, TypeError, ArithmeticError, OSError, ImportError, RuntimeError) as error:
        print("r2dpjax: error:", *str(error).split(), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("r2dpjax: interrupted", file=sys.stderr)
        return 130
    return 0


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Print a warning as one line, without the source code that a shell's user did not write."""
    print("r2dpjax: warning:", *str(message).split(), file=sys.stderr)
