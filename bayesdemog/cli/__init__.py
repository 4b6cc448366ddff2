"""The model file and the commands: a thin layer over the public names."""

from bayesdemog.cli.app import main

__all__ = ["main"]
