"""Problem files."""

from __future__ import annotations

import math
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .. import limits, plants
from ..errors import FormatError, InputError
from ..formats import csv, plant_files, schema
from ..loop.loop import closed_loop
from ..model.loading import load_network
from ..model.networks import ReluNetwork
from ..model.sets import Box, Polytope
from ..sets.regions import Region
from ..support import validate
from ..support.files import PathLike, as_path, decode, read_bytes, reading, recording_reads
from ..verification.requirement import Requirement, window
from .problem import Problem


def load_problem(path: PathLike) -> Problem:
    """Read the TOML problem file at ``path``, with the files that it names."""
    file = as_path(path)
    with recording_reads() as files, reading(file, "a problem file"):
        try:
            contents = tomllib.loads(decode(read_bytes(file, limits.PROBLEM_BYTES)))
        except tomllib.TOMLDecodeError as error:
            raise FormatError(f"not valid TOML: {error}") from None
        return _Reader(file.parent).problem(schema.validated(contents), file, files)


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"in {place}: {error}") from error


def _has_only_numbers(value: Any) -> bool:
    return all(map(_has_only_numbers, value)) if isinstance(value, list) else type(value) in (int, float)


class _Reader:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._names: list[str] | None = None  # of the states

    def _path(self, name: str) -> Path:
        written = self._folder / name
        return written if written.exists() else self._folder / name.replace("\\", "/")

    def _numbers(self, value: Any, name: str, by_state: bool = True) -> Any:
        if isinstance(value, str):
            table = csv.read_table(self._path(value))
            with reading(self._path(value), "a CSV file"):
                matrix = table.ordered(name, self._names if by_state else [])
            return matrix[0] if len(matrix) == 1 else matrix  # one line is a flat list, and so may be a column
        if value is not None and not _has_only_numbers(value):
            raise FormatError(f"{name} must hold numbers without quotes, or be the name of a CSV file")
        return value

    def problem(self, table: schema.ProblemTable, path: Path, files: dict[str, str]) -> Problem:
        limits.require_at_most(validate.integer(table.steps, "steps"), limits.HORIZON, "the horizon 'steps'")
        self._names = table.plant.names
        with _within("[plant]"):
            plant = self._plant(table.plant)
            names, units = (
                table.plant.names or [f"x{i + 1}" for i in range(plant.n)],
                table.plant.units or [""] * plant.n,
            )
            for key, labels in (("names", names), ("units", units)):
                if len(labels) != plant.n:
                    raise FormatError(
                        f"{key} must have one entry for each of the {plant.n} states, but has {len(labels)}"
                    )
        with _within("[controller]"):
            controller = self._controller(table.controller, plant)
        sources = {}
        for key in ("initial", "disturbance", "noise"):
            with _within(f"[{key}]"):
                regions = () if getattr(table, key) is None else self._regions(getattr(table, key), plant.n)
                sources[key] = regions[0] if len(regions) == 1 else regions or None
        loop = closed_loop(
            plant, controller, sources["initial"], table.steps, sources["disturbance"], sources["noise"], "[initial]"
        )
        requirements: dict[str, Requirement] = {}
        for number, entry in enumerate(table.requirement, 1):
            name = entry.name or f"requirement {number}"
            with _within(f"the requirement {name!r}"):
                if name in requirements:
                    raise FormatError("another requirement has the same name")
                requirements[name] = self._requirement(entry, name, plant.n, table.steps)
        return Problem(
            title=table.title or path.stem,
            steps=table.steps,
            plant=plant,
            controller=controller,
            **sources,
            requirements=tuple(requirements.values()),
            names=tuple(names),
            units=tuple(units),
            sampled=table.plant.continuous,
            path=path,
            files=files,
            _loop=loop,
        )

    def _plant(self, table: schema.PlantTable) -> plants.LTI:
        given = {key: self._numbers(getattr(table, key), key) for key in ("A", "B", "c", "dt")}
        stored = {} if table.file is None else plant_files.read(self._path(table.file), table.names)
        for key, value in stored.items():
            if key == "dt" and value == 0:
                if not table.continuous:
                    raise FormatError(f"{table.file} has a sampling time of 0; set continuous = true and give dt")
            elif key == "dt" and table.continuous:
                raise FormatError(f"{table.file} has a sampling time, so it is not continuous")
            elif given[key] is not None and not (key == "dt" and math.isclose(given[key], value, rel_tol=1e-6)):
                raise FormatError(f"{key} is given both here and in {table.file}")
            else:
                given[key] = value
        if given["A"] is None or given["B"] is None:
            raise FormatError("expected A and B, or a file that holds them")
        if not table.continuous:
            return plants.LTI(given["A"], given["B"], given["c"], 1.0 if given["dt"] is None else given["dt"])
        if given["dt"] is None:
            raise FormatError("a continuous plant needs its sampling time dt")
        return plants.sample((given["A"], given["B"], given["c"]), given["dt"])

    def _controller(self, table: schema.ControllerTable, plant: plants.LTI) -> ReluNetwork:
        architecture = table.architecture and self._path(table.architecture)
        network = load_network(
            self._path(table.file), table.activations, layers=table.layers, architecture=architecture
        )
        if table.C is not None or table.d is not None:
            network = network.with_input(self._numbers(table.C, "C"), self._numbers(table.d, "d", False))
        if network.inputs != plant.n:
            raise FormatError(
                f"the controller reads {network.inputs} values, but the plant has {plant.n} states; "
                "C, with a row for each of the network's inputs and a column for each state, maps one to the other"
            )
        if network.outputs != plant.m:
            raise FormatError(
                f"the network has {network.outputs} outputs, but the plant's B has {plant.m} columns "
                "(in a CSV file of one column, a decimal comma needs a semicolon after each number)"
            )
        return network if table.limits is None else network.clipped(self._box(table.limits, "limits", plant.m))

    def _box(self, value: Any, name: str, dim: int) -> Box:
        pairs = np.atleast_2d(validate.array(self._numbers(value, name, name == "box"), name, infinite=True))
        if pairs.shape != (dim, 2):
            raise FormatError(f"{name} must be {dim} pairs [low, high], but has shape {pairs.shape}")
        return Box(*pairs.T)

    def _regions(self, table: schema.ConvexTable, dim: int) -> tuple[Region, ...]:
        union = getattr(table, "union", None)
        given = (table.box is not None, table.H is not None, table.h is not None, bool(union))
        if given == (True, False, False, False):
            return (self._box(table.box, "box", dim),)
        if given == (False, True, True, False):
            sides = validate.vector(self._numbers(table.h, "h", False), "h")
            return (Polytope(validate.matrix(self._numbers(table.H, "H"), "H", len(sides), dim), sides),)
        if union and not any(given[:3]):
            return tuple(self._regions(member, dim)[0] for member in union)
        raise FormatError("expected one region: either box, or H and h, or union")

    def _requirement(self, table: schema.RequirementTable, name: str, dim: int, steps: int) -> Requirement:
        if table.kind == "reached" and table.steps is not None:
            raise FormatError("'reached' takes step, not steps; 'stays' or 'eventually' is for several steps")
        if table.step is not None and table.steps is not None:
            raise FormatError("give step or steps, not both")
        span = table.steps if table.step is None else [table.step, table.step]
        return Requirement(name, table.kind, self._regions(table, dim), *window(table.kind, table.step, span, 0, steps))
