"""The command line: its parser, and what each command does."""

from .entry import main, program
