"""The ``r2dpjax`` command. JAX is imported only once the arguments have been read."""

import importlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from r2dpjax.cli.arguments import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = build_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):  # a console may lack the Greek letters
        sys.stdout.reconfigure(errors="replace")
    try:
        _keep_compiled_programs()
        importlib.import_module(f"r2dpjax.cli.{arguments.command}").run(arguments)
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


def _keep_compiled_programs() -> None:
    """Turn on JAX's persistent cache, in the user's cache folder unless JAX was given one."""
    import jax

    if not jax.config.values["jax_compilation_cache_dir"]:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "r2dpjax"
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        except (OSError, RuntimeError):
            return  # with nowhere to keep them, every run compiles
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
