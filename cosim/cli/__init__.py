"""The command line: parse, call the API, print."""

import io
import sys

from cosim.cli.commands import app


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a Windows code page lacks most characters
    app(prog_name="cosim")
