"""The keys of a problem file. Any other key is an error, so that a typo cannot drop a requirement."""

from __future__ import annotations

import difflib
from typing import Any, Literal, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from ..errors import FormatError
from .versions import require_version

Kind = Literal["reached", "stays", "avoids", "eventually"]
Numbers = Any  # a number, a list, a list of rows, or the name of a CSV file


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class ConvexTable(Table):
    box: Numbers = None
    H: Numbers = None
    h: Numbers = None


class RegionTable(ConvexTable):
    union: list[ConvexTable] | None = None


class RequirementTable(RegionTable):
    name: str | None = None
    kind: Kind
    step: int | None = None
    steps: list[Any] | None = None


class PlantTable(Table):
    A: Numbers = None
    B: Numbers = None
    c: Numbers = None
    dt: float | None = None
    file: str | None = None
    continuous: bool = False
    names: list[str] | None = None
    units: list[str] | None = None


class ControllerTable(Table):
    file: str
    C: Numbers = None
    d: Numbers = None
    limits: Numbers = None
    activations: Any = None
    layers: list[str] | None = None
    architecture: str | None = None


class ProblemTable(Table):
    version: int = 1
    title: str = ""
    steps: int
    plant: PlantTable
    controller: ControllerTable
    initial: RegionTable
    disturbance: RegionTable | None = None
    noise: RegionTable | None = None
    requirement: list[RequirementTable] = []


_TABLES: dict[Any, type[Table]] = {
    None: ProblemTable,
    "plant": PlantTable,
    "controller": ControllerTable,
    "initial": RegionTable,
    "disturbance": RegionTable,
    "noise": RegionTable,
    "requirement": RequirementTable,
    "union": ConvexTable,
}


def _suggestion(word: Any, known: Any) -> str:
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(str(word).lower(), by_lower, 1, 0.5)
    return f"; did you mean {by_lower[close[0]]!r}?" if close else f"; expected one of {', '.join(known)}"


def _message(error: Any) -> str:
    *parents, key = error["loc"]
    place = " ".join(str(part + 1) if isinstance(part, int) else f"[{part}]" for part in parents)
    where = f" in {place}" if place else ""
    if error["type"] == "extra_forbidden":
        table = _TABLES[next((part for part in reversed(parents) if isinstance(part, str)), None)]
        if parents and key in ProblemTable.model_fields:
            return f"the key {key!r}{where} belongs at the top of the file, before the first [table]"
        return f"unknown key {key!r}{where}{_suggestion(key, table.model_fields)}"
    if error["type"] == "missing":
        return f"the key {key!r} is missing{where}"
    if error["type"] == "literal_error":
        return f"unknown kind {error['input']!r}{where}{_suggestion(error['input'], get_args(Kind))}"
    if key == "requirement":
        return "write each requirement under [[requirement]], with double brackets"
    expected = "should be a table" if error["type"] == "model_type" else error["msg"].removeprefix("Input ")
    return f"{key!r}{where} {expected}, but is {str(error['input'])[:40]!r}"


def validated(contents: dict[str, Any]) -> ProblemTable:
    require_version(contents.get("version", 1), 1)
    try:
        return ProblemTable.model_validate(contents)
    except ValidationError as failure:
        # A misspelt key also shows as a missing one, and is the better explanation.
        raise FormatError(
            _message(min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden"))
        ) from None
