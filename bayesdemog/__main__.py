"""``python -m bayesdemog`` is the ``bayesdemog`` command."""

from bayesdemog.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
