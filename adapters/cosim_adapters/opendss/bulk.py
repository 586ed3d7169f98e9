"""Read a property of all the objects of an OpenDSS class at once.

opendssdirect reads one property of the active object in each call, which takes longer than compiling a large feeder.
These are the batch functions of the C library beneath it.
"""

from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any

import numpy as np

from cosim_adapters.arrays import Bools, Complexes, Floats, Ints

_DIMENSIONS = 4
"""The library writes this many integers about each array that it returns. The first is its length."""


class Batch:
    """The objects of a class, in the order of their definition. It is void once the circuit is cleared."""

    def __init__(self, dss: Any, kind: str) -> None:
        self._dss = dss
        self._kind = kind
        self._ffi = dss._api_util.ffi
        self._lib = dss._api_util.lib_unpatched
        context = dss._api_util.ctx
        index = dss.Circuit.SetActiveClass(kind)
        count = self._lib.Obj_GetCount(context, index)
        self._handles = self._ffi.unpack(self._lib.Obj_GetListPointer(context, index), count) if count else []

    @classmethod
    def enabled(cls, dss: Any, kind: str) -> "Batch":
        """The circuit elements of a class that are not disabled."""
        batch = cls(dss, kind)
        batch._handles = [handle for handle, on in zip(batch._handles, batch.integers("enabled"), strict=True) if on]
        return batch

    @classmethod
    def named(cls, dss: Any, kind: str, names: Collection[str]) -> "Batch":
        """The objects of a class that have one of these names."""
        batch = cls(dss, kind)
        batch._handles = [handle for handle in batch._handles if batch._name(handle) in names]
        return batch

    def __len__(self) -> int:
        return len(self._handles)

    @cached_property
    def names(self) -> list[str]:
        """In lower case, and without the class."""
        return [self._name(handle) for handle in self._handles]

    def _name(self, handle: Any) -> str:
        return self._ffi.string(self._lib.Obj_GetName(handle)).decode().lower()

    def activate(self, index: int) -> None:
        """Make one of them the object that opendssdirect reads."""
        self._lib.Obj_Activate(self._handles[index], True)

    def numbers(self, name: str) -> list[float]:
        """A property that is a real number."""
        return self._read("double", self._lib.Batch_GetFloat64, self._index(name)).tolist()

    def integers(self, name: str) -> list[int]:
        """A property that is a count, a choice by its number, or yes (1) and no (0)."""
        return self._read("int32_t", self._lib.Batch_GetInt32, self._index(name)).tolist()

    def texts(self, name: str) -> list[str]:
        """Any property as a script would give it, in lower case."""
        index = self._index(name)
        # Looked up once, since a large feeder has many thousands of objects.
        read = self._lib.Obj_GetAsString
        copy = self._ffi.string
        dispose = self._lib.DSS_Dispose_String
        texts = []
        for handle in self._handles:
            text = read(handle, index)
            texts.append(copy(text).decode().lower() if text else "")
            dispose(text)
        return texts

    def references(self, name: str) -> list[str]:
        """A property that names another object, such as a line code or a shape. "" where it names none."""
        index = self._index(name)
        read = self._lib.Obj_GetObject
        targets = [read(handle, index) for handle in self._handles]
        names = {target: self._name(target) if target else "" for target in set(targets)}
        return [names[target] for target in targets]

    def turns(self, name: str) -> list[int]:
        """When a property was set, counted among each object's own settings. 0 if it never was."""
        index = self._index(name)
        return [self._lib.Obj_GetPropSeqPtr(handle)[index] for handle in self._handles]

    def is_open(self, terminal: int) -> Bools:
        """Whether some conductor of each element's terminal, counted from 1, is open."""
        return np.array([self._lib.Alt_CE_IsOpen(handle, terminal, 0) for handle in self._handles], bool)

    def nodes(self) -> list[Ints]:
        """Each element's nodes, terminal by terminal, counted from 0 with -1 for ground."""
        values, ends = self._arrays("int32_t", self._lib.Alt_CE_Get_NodeRef)
        return _parts(values.astype(np.int64) - 1, ends)

    def admittances(self) -> list[Complexes]:
        """Each element's primitive admittance matrix, column after column."""
        values, ends = self._arrays("double", self._lib.Alt_CE_Get_YPrim)
        return _parts(values.view(np.complex128), [end // 2 for end in ends])

    def arrays(self, name: str) -> list[Floats]:
        """A property that is an array of real numbers."""
        return _parts(*self._arrays("double", self._lib.Obj_GetFloat64Array, self._index(name)))

    @cached_property
    def _properties(self) -> list[str]:
        self._dss.Circuit.SetActiveClass(self._kind)
        self.activate(0)
        return [name.lower() for name in self._dss.Element.AllPropertyNames()]

    def _index(self, name: str) -> int:
        return self._properties.index(name) + 1 if self._handles else 0

    def _read(self, ctype: str, function: Callable[..., None], index: int) -> Any:
        if not self._handles:
            return np.zeros(0)
        result = self._ffi.new(f"{ctype}**")
        size = self._ffi.new("int32_t[]", _DIMENSIONS)
        function(result, size, self._handles, len(self), index)
        values = np.array(self._ffi.unpack(result[0], size[0]))
        self._dispose(ctype, result)
        return values

    def _arrays(self, ctype: str, function: Callable[..., None], *arguments: int) -> tuple[Any, list[int]]:
        """The arrays that `function` gives for each object, joined, and where each of them ends."""
        ffi = self._ffi
        result = ffi.new(f"{ctype}**")
        size = ffi.new("int32_t[]", _DIMENSIONS)
        width = ffi.sizeof(ctype)
        data = bytearray()
        ends = []
        for handle in self._handles:
            size[0] = 0  # an object without the array leaves the result as it was
            function(result, size, handle, *arguments)
            if size[0]:
                data += ffi.buffer(result[0], size[0] * width)
            ends.append(len(data) // width)
        self._dispose(ctype, result)
        return np.frombuffer(data, np.float64 if ctype == "double" else np.int32), ends

    def _dispose(self, ctype: str, result: Any) -> None:
        if ctype == "double":
            self._lib.DSS_Dispose_PDouble(result)
        else:
            self._lib.DSS_Dispose_PInteger(result)


def _parts(values: Any, ends: list[int]) -> list[Any]:
    return [values[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def bus_values(dss: Any, name: str) -> list[Any]:
    """For every bus, its "kVBase", "X", "Y" or "CoordDefined"."""
    lib = dss._api_util.lib_unpatched
    context = dss._api_util.ctx
    read = getattr(lib, f"Alt_Bus_Get_{name}")
    buses = lib.Alt_Bus_GetListPtr(context)
    return [read(context, buses[index]) for index in range(dss.Circuit.NumBuses())]


def share_point(dss: Any, point: Floats) -> None:
    """Make the active load shape one point, whose P and Q OpenDSS reads from these two numbers at every solve.

    The caller must keep them in memory for as long as the circuit is solved.
    """
    ffi = dss._api_util.ffi
    p = ffi.from_buffer("double[]", point)
    # The C function takes no keywords.
    external = True
    single_precision = False
    stride = 1
    dss._api_util.lib.LoadShapes_Set_Points(1, ffi.NULL, p, p + 1, external, single_precision, stride)
