"""The command line: parse, call the API, print.

Start at `commands`, which has a function for each command. `running` surrounds it with a progress bar and an exit
status, and `printing` shows its result through `terminal`.
"""

import io
import sys

import lazy_loader

from cosim.cli.commands import app

# `printing` brings in pandas, which --help can do without.
__getattr__, *_ = lazy_loader.attach(__name__, ["printing"])


def main() -> None:
    """Run the command line."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a Windows code page lacks most characters
    app(prog_name="cosim")
