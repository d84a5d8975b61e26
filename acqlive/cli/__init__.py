"""The `acqlive` command: its commands, their options, and what they print."""

from acqlive.cli.commands import app, main

__all__ = ["app", "main"]
