"""The fields of the struct that a MATLAB or Octave function file sets to plain values. No code is run."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field

from pypsa_rocof.errors import InputError

Cell = float | str
_JOINED = "\v"  # stands for a line break after "...", so that lines can still be counted
_SKIPPED = re.compile(
    r"""(?P<text>(?<![\w)\]}'.])'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*")|(?P<joined>\.\.\..*\n?)|[%#].*""",
)
_TOKEN = re.compile(r"(\s*)((?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|@\d+|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*|\.?[*/^]|\S)")
_PLAIN_ROW = re.compile(r"[-+\d.eE\s]*")
_ASSIGNMENT = re.compile(
    r"(?P<name>[A-Za-z]\w*)(?:\s*\.\s*(?P<field>\w+))?(?P<part>[^=]*)=(?!=)(?P<value>.*)", re.DOTALL
)
_HARMLESS = re.compile(r"define_constants|clc|clear( all)?|end|endfunction|\[[\w\s,~]*\]\s*=\s*idx_\w+(\(\))?")
_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan, "true": 1, "false": 0}
_FUNCTIONS: dict[str, Callable[[float], float]] = {
    name: getattr(math, name) for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "asin", "acos", "atan")
} | {"abs": abs}
_OPERATIONS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


@dataclass(eq=False)
class Struct:
    """``tables`` holds the wanted fields as rows of cells; ``others`` names the fields that were passed over."""

    tables: dict[str, list[list[Cell]]] = field(default_factory=dict)
    others: set[str] = field(default_factory=set)


def read_struct(text: str, wanted: Collection[str], where: str, fix: str) -> Struct:
    """Read the ``wanted`` fields. One that is set twice keeps its last value. Code that may change one is refused."""
    strings: list[str] = []
    struct, output, known, started = Struct(), "mpc", dict(_CONSTANTS), False
    for line, statement in _statements(_without_comments(text, strings), where):
        if re.match(r"function\b", statement) and not started:
            header, started = re.match(r"function\s*\[?\s*(\w+)\s*\]?\s*=", statement), True
            output = header.group(1) if header else output
            continue
        if statement == "return" or re.match(r"function\b", statement):
            break
        started, set_to = True, _ASSIGNMENT.fullmatch(statement)
        if _HARMLESS.fullmatch(statement) or re.fullmatch(rf"{output}\s*=\s*struct(\(\))?", statement):
            continue
        shown = re.sub(r"@(\d+)", lambda mark: repr(strings[int(mark.group(1))]), " ".join(statement.split()))[:80]
        code = InputError(f"{where}, line {line}, has MATLAB code ({shown}), which is not run here. {fix}")
        if set_to is None or not re.fullmatch(r"\s*([.({].*)?", set_to["part"], re.DOTALL):
            raise code
        name, own, whole = set_to["name"], set_to["field"], not set_to["part"].strip()
        if name == output and own is not None and own not in wanted:
            struct.others.add(own)
            continue
        if name == output and (own is None or not whole):
            raise code
        label = name if own is None else f"{name}.{own}"
        known.pop(label, None)
        try:
            rows = _table(set_to["value"].strip(), known, strings)
        except (ValueError, ArithmeticError, RecursionError) as error:
            if name != output:  # another variable matters only if it is used, and is then unknown
                continue
            raise InputError(
                f"{where}, line {line}: {label} holds MATLAB code, or something other than numbers ({error}). {fix}"
            ) from None
        if whole and len(rows) == 1 and len(rows[0]) == 1 and isinstance(rows[0][0], float):
            known[label] = rows[0][0]
        if name == output:
            struct.tables[own] = rows
    return struct


def _without_comments(text: str, strings: list[str]) -> str:
    """The lines without comments, and with each string as @ and its place in ``strings``."""
    lines, depth = re.split(r"\r\n|\r|\n", text.replace("\x1a", "").replace(_JOINED, " ")), 0
    for number, line in enumerate(lines):
        depth += line.strip() in ("%{", "#{")
        if depth:
            depth -= line.strip() in ("%}", "#}")
            lines[number] = ""

    def replaced(found: re.Match[str]) -> str:
        if not found["text"]:
            return _JOINED if found["joined"] else ""
        quote = found["text"][0]
        strings.append(found["text"][1:-1].replace(2 * quote, quote))
        return f"@{len(strings) - 1}"

    return _SKIPPED.sub(replaced, "\n".join(lines))


def _statements(text: str, where: str) -> Iterator[tuple[int, str]]:
    """Each statement with its line. Outside brackets, a comma, a semicolon or a line break ends one."""
    depth, start, line = 0, 0, 1
    for mark in re.finditer(r"[][{}();,\n]", text + "\n"):
        depth += (mark[0] in "[{(") - (mark[0] in "]})")
        if depth < 0:
            break
        if not depth and mark[0] in ";,\n":
            statement, start = text[start : mark.end()], mark.end()
            if statement.strip(";, \t\n" + _JOINED):
                yield line, statement.strip(";, \t\n" + _JOINED)
            line += statement.count("\n") + statement.count(_JOINED)
    if depth:
        raise InputError(f"{where}, line {line}: the brackets of this statement do not match. Is the file cut short?")


def _table(value: str, known: dict[str, float], strings: list[str]) -> list[list[Cell]]:
    if re.fullmatch(r"(zeros|cell)\(\s*0\s*(,\s*\d+\s*)?\)", value):
        return []
    bracketed = re.fullmatch(r"[\[{](.*)[\]}]\s*('?)", value, re.DOTALL)
    if bracketed is None:
        return [_Row(value, known, strings, spaced=False).cells()]
    rows: list[list[Cell]] = []
    for text in filter(str.strip, re.split(r"[;\n]", bracketed[1])):
        try:
            rows.append([*map(float, text.split())] if _PLAIN_ROW.fullmatch(text) else [])
        except ValueError:  # such as "1 - 2"
            rows.append([])
        rows[-1] = rows[-1] or _Row(text, known, strings, spaced=True).cells()
    return [list(column) for column in zip(*rows, strict=True)] if bracketed[2] else rows


class _Row:
    """Arithmetic with MATLAB's precedence. Where cells are ``spaced``, "1 -2" is two of them and "1 - 2" is one."""

    def __init__(self, text: str, known: dict[str, float], strings: list[str], *, spaced: bool) -> None:
        self.tokens: list[tuple[str, str]] = [*_TOKEN.findall(text), (" ", "")]  # each with the blank before it
        self.known, self.strings, self.spaced, self.at = known, strings, spaced, 0

    def cells(self) -> list[Cell]:
        cells: list[Cell] = []
        while self._next():
            if cells and not self._take(",") and not (self.spaced and self.tokens[self.at][0]):
                raise ValueError(f"'{self._next()}'")
            if re.fullmatch(r"@\d+", self._next()):
                cells.append(self.strings[int(self._next()[1:])])
                self.at += 1
            elif self._next():
                cells.append(float(self._sum(self.spaced)))
        return cells

    def _next(self) -> str:
        return self.tokens[self.at][1]

    def _take(self, *choices: str) -> str:
        found = self._next() if self._next() in choices else ""
        self.at += bool(found)
        return found

    def _sum(self, spaced: bool) -> float:
        value = self._product()
        while self._next() in ("+", "-") and not (
            spaced and self.tokens[self.at][0] and not self.tokens[self.at + 1][0]
        ):
            value = _OPERATIONS[self._take("+", "-")](value, self._product())
        return value

    def _product(self) -> float:
        value = self._signed(self._power)
        while operation := self._take("*", "/", ".*", "./"):
            value = _OPERATIONS[operation[-1]](value, self._signed(self._power))
        return value

    def _signed(self, operand: Callable[[], float]) -> float:
        sign = self._take("+", "-")
        return operand() if not sign else self._signed(operand) * (-1 if sign == "-" else 1)

    def _power(self) -> float:
        value = self._atom()
        while self._take("^", ".^"):
            value = math.pow(value, self._signed(self._atom))
        return value

    def _atom(self) -> float:
        token = self._next()
        if not token:
            raise ValueError("an unfinished sum")
        self.at += 1
        if token in self.known:
            return self.known[token]
        if token in _FUNCTIONS and self._next() == "(":
            return _FUNCTIONS[token](self._atom())
        if token == "(":
            value = self._sum(False)
            if self._take(")"):
                return value
        elif re.match(r"\.?\d", token):
            return float(token.lower().replace("d", "e"))
        raise ValueError(f"'{token}'")
