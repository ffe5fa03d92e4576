"""Run the command line as ``python -m r2dpjax``."""

from r2dpjax.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
