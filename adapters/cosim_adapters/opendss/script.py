"""Flatten a master file into the commands that define its circuit.

OpenDSS still parses each command. Following the files here, and not with its Redirect, finds them as
Windows would, gives every error a file and a line, and leaves out whatever is not part of the circuit.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from cosim_adapters.collector import collector_paused
from cosim_adapters.errors import InputError
from cosim_adapters.files import find_path, read_bytes, read_text
from cosim_adapters.opendss.context import vocabulary

MAX_REDIRECT_DEPTH = 50
MAX_LINES = 2_000_000
MAX_FILES = 20_000
SOLVE = "solve"
ALLOCATE = "allocateloads"

_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_TOKEN = re.compile(r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|!.*|//.*|=|(?:[^\s,=!/]|/(?!/))+""")
_FILE_ARRAY = re.compile(r"\s*(file|sngfile|dblfile)\s*=", re.IGNORECASE)
_NEW_CIRCUIT = re.compile(r"""new\s+(?:object=)?["'(\[{]?circuit\.""", re.IGNORECASE)
_EDITS = {"new", "edit", "more", "m", "~", "batchedit"}
_KEPT = {
    *("select", "enable", "disable", "open", "close", "reset", "init", "remove", "reduce", "reconductor"),
    *("calcvoltagebases", "setkvbase", "setloadandgenkv", "setbusxy", "interpolate"),
    *("buildy", "makebuslist", "reprocessbuses"),
}
# OpenDSS sets memory aside for these counts before it reads any data.
_MOST = {"npts": 20_000_000, **dict.fromkeys(("phases", "nphases", "nconds", "windings", "numsteps"), 100)}
_LIBRARIES = ("generator", "pvsystem", "storage", "capcontrol")
_LIBRARY_KEYS = (("usermodel", 1), ("shaftmodel", 2), ("dynadll", 2))
"""With the fewest letters that reach each."""
_DROPPED_KEYS = ("debugtrace", "memorymapping")
"""The first writes a file. A shape that is mapped into memory cannot be read back, and is the same when loaded."""
_FILE_KEYS = ("csvfile", "sngfile", "dblfile", "pqcsvfile")
_LEAST_LETTERS = 3
"""Fewer are taken for the start of another property."""
_REFUSED = {"makeposseq", "rephase", "obfuscate"}
# Options that write files, start programs, or belong to the study and not to the circuit.
_DROPPED_OPTIONS = {
    *("editor", "log", "recorder", "querylog", "tracecontrol", "showexport", "showreports", "casename"),
    *("demandinterval", "diverbose", "overloadreport", "voltexceptionreport", "dssvisualizationtool"),
    *("number", "stepsize", "h", "hour", "sec", "time", "harmonics", "registryupdate"),
    *("activeactor", "cpu", "parallel", "concatenatereports"),
}


def _plain_line_pattern() -> re.Pattern[str]:
    """Matches an edit, in lower case, in which `_Reader._properties` would find nothing to refuse, drop or change.

    Its properties all have names, none of which is guarded. No value holds "=", so none names a file.
    """
    keys = [*_LIBRARY_KEYS, *((key, _LEAST_LETTERS) for key in (*_DROPPED_KEYS, *_FILE_KEYS))]
    guarded = [key[:letters] for key, least in keys for letters in range(least, len(key) + 1)] + ["action", *_MOST]
    initials = "".join(sorted({name[0] for name in guarded}))
    small_count = "|".join(rf"{name}=\d{{1,{len(str(most)) - 1}}}+" for name, most in _MOST.items())
    name = rf"(?!(?=[{initials}])(?:{'|'.join(guarded)})=)[a-z0-9%]++"
    word = r"[a-z0-9_.+\-][a-z0-9_.+\-:#$&]*+"
    value = rf"""{word}|\[[^\]=]*+\]|\([^)=]*+\)|"[^"=]*+\""""
    start = rf"(?P<verb>new|edit)[ \t]++(?P<kind>[a-z_]++)\.{word}|~"
    return re.compile(rf"(?P<code>(?:{start})(?:[ \t]++(?:{name}=(?:{value})|{small_count}))*+)[ \t]*+(?:!.*|//.*)?")


_PLAIN_LINE = _plain_line_pattern()


class Command(NamedTuple):
    """One OpenDSS command, with its file and line."""

    text: str
    place: str
    option: str = ""
    """The name of the reinforcement that it is a part of, if any."""


class _Parameter(NamedTuple):
    name: str
    raw: str

    @property
    def value(self) -> str:
        closing = _QUOTES.get(self.raw[:1])
        return self.raw[1:].removesuffix(closing) if closing else self.raw

    def __str__(self) -> str:
        return f"{self.name}={self.raw}" if self.name else self.raw


@dataclass(frozen=True)
class Script:
    """A feeder's commands in their order, and the data files that they read."""

    path: Path
    commands: tuple[Command, ...]
    files: dict[str, bytes]
    """The data files that the commands read, by their new names. With them, a script can travel."""
    notes: tuple[str, ...] = ()
    inferred_kv: dict[str, float] = field(default_factory=dict)
    """By bus, the voltage bases to earth that the commands leave out or get wrong. Compiling them finds these."""


@collector_paused()
def read_script(master: Path, text: str | None = None) -> Script:
    """Read a master file and all that it redirects to. With `text`, that stands for the file's own."""
    reader = _Reader(master.resolve().parent)
    reader.read(master.resolve(), text)
    notes = reader.notes
    if reader.skipped:
        notes.append(f"Skipped in the feeder's files, as not part of the circuit: {', '.join(reader.skipped)}.")
    return Script(master, commands=tuple(reader.commands), files=reader.files, notes=tuple(notes))


def amended(script: Script, commands: Sequence[str], option: str, place: str) -> Script:
    """A script with the commands of an `option`, which pass the guards of a feeder's files. `place` names it."""
    reader = _Reader(script.path.resolve().parent)
    for number, text in enumerate(commands, 1):
        reader.read_lines(
            _one_kind_of_line_end(text), before=f"{place}, command {number}", after="", counts_lines=False
        )
    further = tuple(_as_part_of(command, option, place) for command in reader.commands)
    for command in further:
        if command.text == "clear" or _NEW_CIRCUIT.match(command.text):
            raise InputError(f"{command.place}: this would replace the whole feeder. Give only what changes.")
    if reader.skipped:
        raise InputError(f"{place}: {', '.join(reader.skipped)} is no change to the circuit. Remove it.")
    if not reader.commands:
        raise InputError(f"{place}: its commands are empty. Give what changes, such as 'Edit Line.a linecode=b'.")
    return replace(script, commands=script.commands + further, files=script.files | reader.files, inferred_kv={})


def _one_kind_of_line_end(text: str) -> str:
    """As in a file. OpenDSS ends a line at a carriage return too, and the guards must see each line."""
    return text.replace("\r", "\n").replace("\0", " ")


def _as_part_of(command: Command, option: str, place: str) -> Command:
    """One from a further file names that file too. Coordinates have no place, and may fail."""
    own_place = command.place if not command.place or command.place.startswith(place) else f"{place}: {command.place}"
    return Command(command.text, own_place, option)


def subject_of(command: Command) -> str | None:
    """The class.name that a command edits, enables, disables or selects. None for any other command."""
    verb, *rest = _split(command.text)
    if verb.name or verb.value not in ("edit", "enable", "disable", "select") or not rest:
        return None
    return rest[0].value.lower()


def quoted(name: str) -> str:
    """A user's name as one word of a command, whatever it holds."""
    for opening, closing in _QUOTES.items():
        if closing not in name:
            return opening + name + closing
    return name


def _split(line: str) -> list[_Parameter]:
    parameters: list[_Parameter] = []
    awaits_value = False
    for token in _TOKEN.findall(line):
        if token.startswith(("!", "//")):
            break
        if awaits_value:
            parameters[-1] = _Parameter(parameters[-1].name, token)
            awaits_value = False
        elif token == "=" and parameters:
            parameters[-1] = _Parameter(parameters[-1].value, '""')
            awaits_value = True
        else:
            parameters.append(_Parameter("", token))
    return parameters


def _expand(word: str, names: list[str]) -> str | None:
    """The name that OpenDSS takes a word for: the word itself, or else the first that starts with it."""
    word = word.lower()
    if word in names:
        return word
    return next((name for name in names if word and name.startswith(word)), None)


def _abbreviates(word: str, *names: str) -> bool:
    return len(word) >= _LEAST_LETTERS and any(name.startswith(word) for name in names)


def _folded(text: str) -> str:
    """The text with letters beyond ASCII in lower case. Whether OpenDSS would see to that depends on the locale."""
    return text if text.isascii() else "".join(letter if letter.isascii() else letter.lower() for letter in text)


def _loads_library(kind: str, name: str) -> bool:
    """Whether a property names a program library. OpenDSS takes the first property that starts so."""
    if kind in _LIBRARIES:
        return any(full.startswith(name) and len(name) >= least for full, least in _LIBRARY_KEYS)
    return kind != "loadshape" and _abbreviates(name, *(full for full, _ in _LIBRARY_KEYS))


def _code_lines(text: str) -> Iterator[tuple[int, str]]:
    in_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif line:
            yield number, line


class _Reader:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.commands: list[Command] = []
        self.files: dict[str, bytes] = {}
        self.notes: list[str] = []
        self.skipped: dict[str, None] = {}
        self._open_files: list[Path] = []
        self._variables: dict[str, str] = {}
        self._snapshot = True
        self._class = ""
        self._lines = self._files = 0

    def read(self, path: Path, text: str | None = None) -> None:
        self._files += 1
        if self._files > MAX_FILES:
            raise InputError(f"{path}: the feeder is over the limit of {MAX_FILES:,} redirects. Reduce them.")
        self._open_files.append(path)
        self.folder = path.parent
        after = "" if text is None else " of its translation"
        self.read_lines(read_text(path) if text is None else text, before=f"{path}, line ", after=after)
        self._open_files.pop()

    def read_lines(self, text: str, before: str, after: str, counts_lines: bool = True) -> None:
        """A line's place is its number between `before` and `after`."""
        for number, line in _code_lines(text):
            place = f"{before}{number}{after}" if counts_lines else before
            self._lines += 1
            if self._lines > MAX_LINES:
                raise InputError(f"{place}: the feeder is over the limit of {MAX_LINES:,} lines. Reduce it.")
            plain = _PLAIN_LINE.fullmatch(line.lower()) if line.isascii() else None
            if plain:  # most lines are, and need no splitting
                verb = plain["verb"] or "~"
                self._class = plain["kind"] or self._class
                self.commands.append(Command(verb + line[len(verb) : plain.end("code")], place))
            elif parameters := _split(line):
                self._interpret(parameters, place)

    def _interpret(self, parameters: list[_Parameter], place: str) -> None:
        first, *rest = parameters
        last_class = self._class
        self._class = ""
        if first.name:  # Class.name.property=value
            self._class = first.name.lower().partition(".")[0] if first.name.count(".") > 1 else last_class
            self._emit("", self._properties(parameters, place), place)
            return
        verb = _expand(first.value, vocabulary()[0])
        if verb is None:
            raise InputError(f"{place}: '{first.raw[:40]}' is not an OpenDSS command. Correct or remove it.")
        if verb in (ALLOCATE, "estimate"):  # the second allocates too, and then writes a report
            self._emit(ALLOCATE, [], place)
        elif verb in _EDITS:
            named = rest[0].value.lower().partition(".")[0] if rest else ""
            self._class = named if verb in ("new", "edit", "batchedit") else last_class
            self._emit(verb, self._properties(rest, place), place)
        elif verb in _KEPT:
            self._emit(verb, rest, place)
        elif verb in ("clear", "clearall"):
            self._snapshot = True
            self._emit("clear", [], place)
        elif verb == "var":
            self._variables |= {p.name.lower(): p.value for p in rest if p.name}
            self._emit(verb, rest, place)
        elif verb in ("redirect", "compile"):
            self._follow(verb, rest, place)
        elif verb == "cd" and rest:
            self._change_folder(rest[0])
        elif verb in ("buscoords", "latlongcoords") and rest:
            self._coordinates(verb, rest[0], place)
        elif verb in ("set", SOLVE):
            self._set(verb, rest, place)
        elif verb in _REFUSED:
            raise InputError(f"{place}: {verb} is not supported. Run it in OpenDSS and save the circuit.")
        else:
            self.skipped[verb] = None

    def _emit(self, verb: str, parameters: list[_Parameter], place: str) -> None:
        self.commands.append(Command(_folded(" ".join([verb, *map(str, parameters)]).strip()), place))

    def _reference(self, parameter: _Parameter) -> str:
        name, dot, ending = parameter.value.partition(".")
        return self._variables.get(name.lower(), name) + dot + ending

    def _find(self, parameter: _Parameter, place: str, suffix: str = "") -> Path:
        name = self._reference(parameter)
        found = (find_path(self.folder, name + ending) for ending in ("", suffix))
        path = next((path for path in found if path and path.is_file()), None)
        if path is None:
            raise InputError(f"{place}: there is no file '{name}' in {self.folder}. Correct the path.")
        return path

    def _change_folder(self, parameter: _Parameter) -> None:
        # Scripts name folders of the machine that they were written on. Those are passed over.
        folder = find_path(self.folder, self._reference(parameter))
        if folder and folder.is_dir():
            self.folder = folder

    def _follow(self, verb: str, parameters: list[_Parameter], place: str) -> None:
        if not parameters:
            raise InputError(f"{place}: {verb} names no file. Add one.")
        path = self._find(parameters[0], place, suffix=".dss")
        folder = self.folder
        if path in self._open_files:
            chain = " -> ".join(file.name for file in [*self._open_files, path])
            raise InputError(f"{place}: the files redirect in a loop ({chain}). Remove this line.")
        if len(self._open_files) > MAX_REDIRECT_DEPTH:
            raise InputError(f"{place}: redirects are nested over {MAX_REDIRECT_DEPTH} deep. Flatten them.")
        self.read(path)
        self.folder = path.parent if verb == "compile" else folder

    def _coordinates(self, verb: str, parameter: _Parameter, place: str) -> None:
        try:
            path = self._find(parameter, place)
        except InputError:
            self.notes.append(f"{place}: there is no file '{parameter.value}', so buses have no coordinates.")
            return
        # Read here for the sake of the encoding. Like OpenDSS, pass over buses that do not exist.
        for _, line in _code_lines(read_text(path)):
            fields = _split(line)
            if len(fields) >= 3:
                bus, x, y = (field.raw for field in fields[:3])
                if verb == "latlongcoords":
                    x, y = y, x
                self.commands.append(Command(_folded(f"setbusxy {bus} {x} {y}"), ""))

    def _set(self, verb: str, parameters: list[_Parameter], place: str) -> None:
        kept = []
        for parameter in parameters:
            option = _expand(parameter.name, vocabulary()[1])
            if option == "mode":
                self._snapshot = parameter.value.lower().startswith("s")
            elif option == "datapath":
                self._change_folder(parameter)
            elif option not in _DROPPED_OPTIONS:
                kept.append(self._with_file(parameter, place))
        if kept:
            self._emit("set", kept, place)
        # A snapshot moves the taps, and later commands may count on that. A time series does not belong here.
        if verb == SOLVE and self._snapshot:
            self._emit(SOLVE, [], place)
        elif verb == SOLVE:
            self.skipped["solve (not a snapshot)"] = None

    def _properties(self, parameters: list[_Parameter], place: str) -> list[_Parameter]:
        kept = []
        for parameter in parameters:
            name = parameter.name.lower().rpartition(".")[2]
            value = parameter.value.lower()
            if _loads_library(self._class, name) and value not in ("", "none"):
                raise InputError(f"{place}: {name} would load a program library. Use a built-in model.")
            if name in _MOST and re.fullmatch(r"\d+\.?\d*(e\+?\d+)?", value) and float(value) > _MOST[name]:
                raise InputError(f"{place}: {name}={value} is over the limit of {_MOST[name]:,}. Correct it.")
            if _abbreviates(name, *_DROPPED_KEYS) or (name == "action" and "save" in value):
                continue
            if _abbreviates(name, *_FILE_KEYS):
                kept.append(self._data_file(parameter, place))
            else:
                kept.append(self._with_file(parameter, place))
        return kept

    def _with_file(self, parameter: _Parameter, place: str) -> _Parameter:
        """An array such as (file=shape.csv), with our copy of the file."""
        if not _FILE_ARRAY.match(parameter.value):
            return parameter
        file, *options = _split(parameter.value)
        return _Parameter(parameter.name, f"({' '.join(map(str, [self._data_file(file, place), *options]))})")

    def _data_file(self, parameter: _Parameter, place: str) -> _Parameter:
        """Take a copy in UTF-8 under a plain name: OpenDSS reads neither a byte-order mark nor UTF-16."""
        path = self._find(parameter, place)
        binary = parameter.name.lower().rpartition(".")[2].startswith(("sng", "dbl"))
        data = read_bytes(path) if binary else (read_text(path).rstrip() + "\n").encode()
        name = sha256(data).hexdigest()[:24] + ".dat"
        self.files[name] = data
        return _Parameter(parameter.name, name)
