"""Find and decode users' files as Windows would."""

import codecs
import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from hashlib import sha256
from pathlib import Path

from cosim_adapters.errors import InputError

MAX_FILE_BYTES = 200_000_000
MAX_TABLE_BYTES = 600_000_000
"""Of a file of series. An hourly year of 1,000 meters in long form has 300 to 500 MB."""

_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gb18030", "cp950", "cp949")
_LATIN_PAGES = ("cp1250", "cp1254", "cp1257")
"""The detector cannot tell these from the far commoner cp1252."""
_SAMPLE_BYTES = 200_000
"""From the start of a file, by which its code page is told."""
_ENOUGH_BYTES = 8
"""Beyond ASCII. With fewer, the detector would only guess."""
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


_hashes: ContextVar[dict[str, str] | None] = ContextVar("hashes", default=None)


@contextmanager
def hashing_reads() -> Iterator[dict[str, str]]:
    """Gives a table that gains the absolute path and the SHA-256 of each file that is read within the block."""
    hashes: dict[str, str] = {}
    token = _hashes.set(hashes)
    try:
        yield hashes
    finally:
        _hashes.reset(token)


def read_bytes(path: Path, most_bytes: int = MAX_FILE_BYTES) -> bytes:
    """Read a user's file within the size limit, and note its hash."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is not a file. Give the path of the file itself.")
        if path.stat().st_size > most_bytes:
            raise InputError(f"{path}: the file is over the limit of {most_bytes // 10**6} MB. Split it.")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    if (hashes := _hashes.get()) is not None:
        hashes[str(path.resolve())] = sha256(data).hexdigest()
    return data


def _code_page(data: bytes, expected: Collection[str] | None) -> str:
    """That in which the `expected` words appear, or else the detector's choice if there is enough to go by."""
    runs = re.findall(rb"[\x80-\xff]+", data[:_SAMPLE_BYTES])
    if 2 * sum("\ufffd" not in run.decode(errors="replace") for run in runs) > len(runs) > 2:
        return "utf-8"  # with a stray byte
    if expected is None and sum(map(len, runs)) < 2 * len(runs):
        return _CODE_PAGES[0]  # accents among Latin letters, whose code pages cannot be told apart
    if words := [word.casefold() for word in expected or () if not word.isascii()]:
        texts = {page: data[:_SAMPLE_BYTES].decode(page, errors="replace").casefold() for page in _CODE_PAGES}
        best = max(texts, key=lambda page: sum(word in texts[page] for word in words))
        if any(word in texts[best] for word in words):
            return best
    sample = b"\n".join(dict.fromkeys(line for line in data[:_SAMPLE_BYTES].splitlines() if not line.isascii()))
    if sum(byte > 127 for byte in sample) < _ENOUGH_BYTES:
        return _CODE_PAGES[0]
    from charset_normalizer import from_bytes

    found = from_bytes(sample, cp_isolation=list(_CODE_PAGES)).best()
    if not found or (found.encoding in _LATIN_PAGES and "\ufffd" not in sample.decode("cp1252", "replace")):
        return _CODE_PAGES[0]
    return found.encoding


def read_text(
    path: Path, encoding: str | None = None, expected: Collection[str] | None = None, most_bytes: int = MAX_FILE_BYTES
) -> str:
    """The file's text with \\n line ends: by its byte-order mark, else `encoding`, else UTF-8, else a code page.

    `expected` are words that the file should hold, which tell the code page best.
    """
    data = read_bytes(path, most_bytes)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding not in (None, "utf-8-sig"):
            raise InputError(f"{path}: byte {error.start} is not {encoding}. Save it as UTF-8.") from error
        page = _code_page(data, expected)
        text = data.removeprefix(codecs.BOM_UTF8).decode(page, errors="replace")
    text = text.rstrip("\0\x1a")  # old editors end a file with Ctrl-Z
    if "\0" in text[:200] and any(character < "\t" for character in text[:200].replace("\0", "")):
        raise InputError(f"{path}: this is not a text file. Save it as plain text.")
    # Exports from utility databases carry stray NULs.
    return text.replace("\0", " ").replace("\r\n", "\n").replace("\r", "\n")


def find_path(folder: Path, reference: str) -> Path | None:
    """What `reference` names from `folder`, with either kind of slash and in any letter case."""
    path = Path(reference.strip().replace("\\", "/"))
    found = Path(path.anchor) if path.anchor else folder
    try:
        for part in path.parts[1:] if path.anchor else path.parts:
            if (found / part).exists():
                found = found / part
                continue
            matches = sorted(entry for entry in found.iterdir() if entry.name.casefold() == part.casefold())
            if not matches:
                return None
            if len(matches) > 1:
                names = " and ".join(match.name for match in matches)
                raise InputError(f"{found}: '{part}' could mean {names}. Spell it exactly, or delete one.")
            found = matches[0]
    except (OSError, ValueError):
        return None
    return found.resolve()


def relative_path(path: str, folder: Path) -> str:
    """Return `path` as seen from `folder`, with forward slashes. On another drive, it stays absolute."""
    try:
        return Path(os.path.relpath(path, folder.resolve())).as_posix()
    except ValueError:
        return Path(path).as_posix()
