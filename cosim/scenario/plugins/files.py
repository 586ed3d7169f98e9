"""Import a user's file with the helper modules beside it, apart from those of any other file."""

import ast
import builtins
import sys
from functools import lru_cache
from hashlib import sha256
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from cosim_adapters.errors import InputError
from cosim_adapters.files import read_text

_PREFIX = "_cosim_plugin_"
_SHARED = {*sys.stdlib_module_names, "cosim", "cosim_adapters"}
_MOST_FILES = 500
"""Their texts go to every worker, so more are better installed."""


def read_sources(path: Path) -> dict[str, str]:
    """By relative path, the text of a file, and of each module beside it that it imports, directly or not."""
    sources: dict[str, str] = {}
    waiting = [path]
    while waiting:
        file = waiting.pop()
        name = file.relative_to(path.parent).as_posix()
        if name in sources:
            continue
        if len(sources) >= _MOST_FILES:
            raise InputError(f"{path} imports over {_MOST_FILES} files beside it. Install them as a package.")
        sources[name] = read_text(file)
        waiting += [helper for module in _imported(sources[name]) for helper in _files_of(module, path.parent)]
    return sources


@lru_cache(256)
def _imported(text: str) -> list[str]:
    """The top-level names of the modules that a text imports."""
    try:
        nodes = list(ast.walk(ast.parse(text)))
    except SyntaxError:
        return []  # running it names the line
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module and not node.level]
    return sorted({name.partition(".")[0] for name in names} - _SHARED)


def _files_of(module: str, folder: Path) -> list[Path]:
    package = folder / module
    if (package / "__init__.py").is_file():
        return sorted(package.rglob("*.py"))
    if (file := folder / f"{module}.py").is_file():
        return [file]
    installed = package.is_dir() and (spec := PathFinder.find_spec(module)) and spec.origin
    return [] if installed else sorted(package.rglob("*.py"))


def import_file(path: Path, sources: dict[str, str]) -> ModuleType:
    """The file as a module. It is run again only once some text has changed, as between two cells of a notebook."""
    name = _PREFIX + sha256(repr((str(path), sources)).encode()).hexdigest()[:16]
    if name not in sys.modules:
        sys.meta_path.insert(0, _Package(name, path, sources))
    sys.path.insert(0, str(path.parent))  # for what it finds by other means than an import statement
    try:
        return import_module(f"{name}.{path.stem.replace('.', '_')}")
    finally:
        sys.path.remove(str(path.parent))


class _Package:
    """Finds and loads the modules of a private package, from texts and not from disk."""

    def __init__(self, name: str, path: Path, sources: dict[str, str]) -> None:
        self._name = name
        self._folder = path.parent
        self._sources = sources
        self._files: dict[str, str] = {}
        self._packages = {name}
        for file in sources:
            parts = [name, *(part.replace(".", "_") for part in file[: -len(".py")].split("/"))]
            self._files[".".join(parts).removesuffix(".__init__")] = file
            self._packages |= {".".join(parts[:depth]) for depth in range(1, len(parts))}
        self._helpers = {module for text in sources.values() for module in _imported(text)}
        self._helpers &= {module.split(".")[1] for module in self._files}
        self._builtins = vars(builtins) | {"__import__": self._import}

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in self._files and name not in self._packages:
            return None
        return ModuleSpec(name, self, is_package=name in self._packages)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's own way serves."""

    def exec_module(self, module: ModuleType) -> None:
        if (file := self._files.get(module.__name__)) is None:
            return
        module.__file__ = str(self._folder / file)
        vars(module)["__builtins__"] = self._builtins
        exec(compile(self._sources[file], module.__file__, "exec"), vars(module))
        # A pickle, such as a trained model, names a helper's classes by the helper's plain name.
        plain = module.__name__.partition(".")[2]
        if plain.partition(".")[0] in self._helpers and sys.modules.get(plain, module).__name__.startswith(_PREFIX):
            sys.modules[plain] = module

    def _import(self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0) -> Any:
        top = name.partition(".")[0]
        if level or top not in self._helpers:
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(f"{self._name}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[f"{self._name}.{top}"]
