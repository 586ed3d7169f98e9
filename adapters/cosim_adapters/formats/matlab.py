"""Run the little MATLAB that MATPOWER cases use: matrices, and arithmetic on their columns. Nothing is executed."""

import ast
import operator
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cosim_adapters.errors import InputError
from cosim_adapters.files import read_text

# What each of MATPOWER's functions defines, in the order in which it returns them, and their values.
_INDICES = {
    "idx_bus": (
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
        [1, 2, 3, 4, *range(1, 18)],
    ),
    "idx_brch": (
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS",
        [*range(1, 12), 14, 15, 16, 17, 18, 19, 12, 13, 20, 21],
    ),
    "idx_gen": ("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN", [*range(1, 11)]),
}
_USED = ("baseMVA", "bus", "gen", "branch", "version")
_FUNCTIONS = {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "tan": np.tan, "acos": np.arccos, "abs": np.abs}
_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}


class _UnknownError(Exception):
    pass


def _statements(text: str) -> Iterator[tuple[int, str]]:
    text = re.sub(r"(?ms)^\s*%\{\s*$.*?^\s*%\}\s*$", lambda match: "\n" * match[0].count("\n"), text)
    parts: list[str] = []
    depth = first = 0
    for number, line in enumerate(text.split("\n"), 1):
        line, continued, _ = (
            re.sub(r"'[^']*'", lambda match: "'" + re.sub(r"\W", "", match[0]) + "'", line)
            .partition("%")[0]
            .partition("...")
        )
        for piece in re.split(r"([\[\]{};])", line + ("" if continued else ";")):
            depth += (piece in ("[", "{")) - (piece in ("]", "}"))
            if piece == ";" and depth <= 0:
                if statement := "".join(parts).strip():
                    yield first, statement
                parts = []
            elif parts or piece.strip():
                first = first if parts else number
                parts.append(piece)
    if parts:
        yield first, "".join(parts)


class _Interpreter:
    def __init__(self) -> None:
        self.fields: dict[str, Any] = {}
        self._names: dict[str, Any] = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan}

    def run(self, statement: str) -> None:
        left, equals, right = (part.strip() for part in statement.partition("="))
        field = re.fullmatch(r"mpc\.(\w+).*", left, re.DOTALL)
        if re.match(r"function\b|end$|return$", statement) or (field and field[1] not in _USED):
            return
        if statement == "define_constants":
            for names, values in _INDICES.values():
                self._names |= dict(zip(names.split(), values, strict=False))
        elif right in _INDICES:
            self._names |= dict(zip(re.findall(r"\w+", left), _INDICES[right][1], strict=False))
        elif field and left == f"mpc.{field[1]}":
            self.fields[field[1]] = right.strip("'") if right.startswith("'") else self._matrix_or_value(right)
        elif field:
            matrix, index = self._place(self._parse(left))
            matrix[index] = self._value(self._parse(right))
        elif equals and left.isidentifier():
            self._names[left] = self._value(self._parse(right))
        else:
            raise _UnknownError

    def _matrix_or_value(self, text: str) -> Any:
        if not (text.startswith("[") and text.endswith("]")):
            return self._value(self._parse(text))
        rows = [row.replace(",", " ").split() for row in text[1:-1].split(";") if row.strip()]
        return np.array([[self._cell(cell) for cell in row] for row in rows], dtype=float)

    def _cell(self, cell: str) -> float:
        try:
            return float(cell)
        except ValueError:
            return self._value(self._parse(cell))

    def _parse(self, text: str) -> ast.expr:
        text = re.sub(r"\[([\w\s,]*)\]", lambda match: f"[{','.join(match[1].replace(',', ' ').split())}]", text)
        text = re.sub(r"\(\s*:", "(...", re.sub(r"\.(?=[*/^])", "", text)).replace("^", "**")
        return ast.parse(text, mode="eval").body

    def _place(self, node: ast.expr) -> tuple[Any, Any]:
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and len(node.args) == 2):
            raise _UnknownError
        matrix = self._value(node.func)
        rows, columns = map(self._value, node.args)
        rows = np.arange(len(matrix)) if rows is ... else np.array(rows, dtype=int).ravel() - 1
        columns = np.array(columns, dtype=int).ravel() - 1
        if min(rows.min(initial=0), columns.min()) < 0:
            raise _UnknownError
        return matrix, np.ix_(rows, columns)

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number):
                return np.float64(number)
            case ast.Constant(value=value) if value is ...:
                return ...
            case ast.Name(id=name):
                return self._names[name]
            case ast.Attribute(value=ast.Name(id="mpc"), attr=name):
                return self.fields[name]
            case ast.List(elts=items):
                return [self._value(item) for item in items]
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -self._value(operand)
            case ast.BinOp(left=left, op=op, right=right):
                return _OPERATORS[type(op)](self._value(left), self._value(right))
            case ast.Call(func=ast.Name(id=name), args=[argument]):
                return _FUNCTIONS[name](self._value(argument))
        matrix, index = self._place(node)
        return matrix[index]


def read_case(path: Path) -> dict[str, Any]:
    """The fields of `mpc`, after the statements that follow them."""
    interpreter = _Interpreter()
    for line, statement in _statements(read_text(path)):
        try:
            with np.errstate(all="raise"):
                interpreter.run(statement)
        except (
            _UnknownError,
            ArithmeticError,
            LookupError,
            RecursionError,
            SyntaxError,
            TypeError,
            ValueError,
        ) as error:
            shown = " ".join(statement.split())
            if len(shown) > 70:
                shown = shown[:70] + "..."
            raise InputError(
                f"{path}, line {line}: cannot follow '{shown}'. Only full matrices and "
                "arithmetic on their columns are understood. Run the case in MATPOWER, and write it out with savecase."
            ) from error
    return interpreter.fields
