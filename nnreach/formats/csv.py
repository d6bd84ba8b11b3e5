"""Matrices in CSV files, as spreadsheets and people write them."""

from __future__ import annotations

import csv
import re
from pathlib import Path

from .. import _validate, limits
from .._files import decode, read_bytes, reading
from .._validate import Array
from ..errors import FormatError

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_LOOKS_NUMERIC = re.compile(r"[-+(]?[.,]?\d|[-+]?(nan|inf|infinity)$|#[A-Z/]", re.IGNORECASE)

Row = tuple[int, list[str]]


def read_matrix(path: Path) -> Array:
    data = read_bytes(path, limits.TEXT_BYTES)
    with reading(path, "a CSV file"):
        rows, delimiter = _cells(decode(data, only_numbers_matter=True))
        return _numbers(_without_labels(rows), delimiter)


def _cells(text: str) -> tuple[list[Row], str]:
    """The rows that hold something, with their line numbers."""
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")
    lines = [
        (n, line)
        for n, line in enumerate(text.split("\n"), 1)
        if line.strip() and not re.match(r"\s*(# |%|sep=.$)", line)
    ]
    numeric = [
        re.sub(r'"[^"]*"', "0", line).strip()
        for _, line in lines
        if re.match(r'[\s"]*[-+.]?\d', line) or line is lines[-1][1]
    ]
    delimiter = next((mark for mark in ";\t|," if any(mark in line for line in numeric)), " ")
    if delimiter == "," and any(line.strip().endswith(";") for _, line in lines):
        delimiter = ";"
    rows = []
    for number, line in lines:
        cells = next(
            csv.reader([line.strip() if delimiter == " " else line], delimiter=delimiter, skipinitialspace=True)
        )
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        rows += [(number, cells)] * bool(cells)
    return rows, delimiter


def _without_labels(rows: list[Row]) -> list[Row]:
    """Drop a title and a header above the numbers, and a column of names before them."""
    indexed = False
    while rows and not any(_LOOKS_NUMERIC.match(cell) for cell in rows[0][1]):
        indexed, rows = not rows[0][1][0], rows[1:]
    if (
        len(rows) > 1
        and rows[0][1] == ["", *map(str, range(len(rows[0][1]) - 1))]
        and all(cells[0] for _, cells in rows[1:])
    ):
        indexed, rows = True, rows[1:]  # as pandas labels its rows and columns
    if not rows:
        raise FormatError("there are no numbers in it")
    if indexed or not any(_LOOKS_NUMERIC.match(cells[0]) for _, cells in rows):
        return [(number, cells[1:]) for number, cells in rows]
    return rows


def _numbers(rows: list[Row], delimiter: str) -> Array:
    marks = {mark for _, cells in rows for cell in cells for mark in ".," if mark in cell}
    matrix = []
    for number, cells in rows:
        if len(cells) != len(rows[0][1]):
            hint = "; with decimal commas, put a semicolon after each number" * (delimiter == ",")
            raise FormatError(
                f"line {number} has {len(cells)} entries, but line {rows[0][0]} has {len(rows[0][1])}{hint}"
            )
        for cell in cells:
            # Beside decimal points, or quoted among commas, 1,234 could be a thousand.
            if "," in cell and (
                len(marks) > 1 or (delimiter in ", " and re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell))
            ):
                raise FormatError(
                    f"line {number}: the comma in {cell!r} could be a decimal mark or not; write it with a point"
                )
            if not _NUMBER.fullmatch(cell.replace(",", ".")):
                raise FormatError(f"line {number}: {cell[:40]!r} is not a finite number")
        matrix.append([float(cell.replace(",", ".")) for cell in cells])
    return _validate.matrix(matrix, "the matrix")
