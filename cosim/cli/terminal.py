"""Lines, lists and tables in the terminal."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_PIPED_COLUMNS = 160
"""The least width of a file or a pipe, so that a table's cells are not folded."""


def _console() -> Console:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = max(console.width, _PIPED_COLUMNS)
    return console


def say(text: str = "", style: str | None = None) -> None:
    console = _console()
    console.print(text, style=style, soft_wrap=not console.is_terminal)


def table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> None:
    """The first `left` columns are text, and the rest are numbers."""
    shown = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column, title in enumerate(header):
        shown.add_column(Text(title), justify="left" if column < left else "right", overflow="fold")
    for row in rows:
        shown.add_row(*map(Text, row))
    _console().print(shown)
    say()


def bullets(title: str, items: Sequence[str], style: str | None = None) -> None:
    """Print a list under its title, unless it is empty."""
    if items:
        say(title, "bold")
        for item in items:
            say(f"  - {item}", style)
        say()
