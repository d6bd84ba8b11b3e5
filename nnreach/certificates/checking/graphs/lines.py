"""Enclose a function of one argument, on each of many intervals, between two parallel lines."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .elementary import Array, Function, Piece
from .states import TINY, slop, up

_GRID, _THREE = np.linspace(0, 1, 49)[:, None], np.array([-1.0, 0.0, 1.0])[:, None]
_NEARLY_QUADRATIC = 0.005  # of the function's rise, that the cubic term may be


class Band(NamedTuple):
    """f(x) - slope x is between ``below`` and ``above``, and f(x) between ``least`` and ``most``. NaN if undefined."""

    slope: Array
    below: Array
    above: Array
    least: Array
    most: Array


def band(f: Function, parameter: float, low: Array, high: Array) -> Band:
    return band_and_samples(f, parameter, low, high)[0]


def band_and_samples(f: Function, parameter: float, low: Array, high: Array) -> tuple[Band, Samples | None]:
    """By a parabola through three samples where that is good, and else on a grid."""
    ends, samples = (low.ravel(), high.ravel()), None
    if f.third is None:
        found = _on_a_grid(f, parameter, *ends)
    else:
        found, good = _by_a_parabola(f, samples := _sampled(f, parameter, *ends))
        if not good.all():
            others = np.flatnonzero(~good)
            for values, better in zip(found, _on_a_grid(f, parameter, ends[0][others], ends[1][others]), strict=True):
                values[others] = better
    found = found._replace(least=np.maximum(found.least, f.values[0]), most=np.minimum(found.most, f.values[1]))
    return Band._make(values.reshape(low.shape) for values in found), samples


class Samples(NamedTuple):
    """At t radii r from the middle, f is (1 - t²)(``bulge`` ± ``cubic`` |t|) above its chord, to within ``room``."""

    piece: Piece
    middle: Array
    radius: Array
    slope: Array
    offset: Array  # of the chord
    bulge: Array
    cubic: Array  # |f'''| r³/6
    error: Array  # of a value
    room: Array


class Parabola(NamedTuple):
    """f(x) is within ``room`` of ``offset + slope x + bend (x - middle)²``. That is NaN where f may be undefined."""

    offset: Array
    slope: Array
    bend: Array
    middle: Array
    room: Array


def _sampled(f: Function, parameter: float, low: Array, high: Array) -> Samples:
    """The interval is widened a little, so that the rounded points are evenly spaced to a millionth of the radius."""
    assert f.third is not None
    middle = low / 2 + high / 2
    radius = (high - low) * 0.5000001 + np.abs(middle) * 2.0**-26 + TINY
    y = f.value(x := middle + _THREE * radius, parameter)
    piece = Piece(x[0], x[2], y[0], y[2])
    slope = (y[2] - y[0]) / (x[2] - x[0])
    rest = y - (line := slope * x)
    error = (f.error(x, y) * 2.0**-42 + slop(np.abs(y) + np.abs(line))).max(axis=0)
    bulge = rest[1] - (rest[0] + rest[2]) / 2
    cubic = (f.third(piece) + TINY) * (1.02 / 6) * radius * radius * radius
    room = 3 * error + np.abs(rest[2] - rest[0]) + 1e-6 * (np.abs(bulge) + cubic)
    return Samples(piece, middle, radius, slope, rest[0], bulge, cubic, error, room)


def parabola(f: Function, samples: Samples, shape: tuple[int, ...]) -> Parabola:
    piece, middle, radius, slope, offset, bulge, cubic, _, room = samples
    room = np.where(f.defined(piece), up(room + 0.385 * cubic + slop(np.abs(offset) + np.abs(bulge))), np.nan)
    found = offset + bulge, slope, -bulge / radius / radius, middle, room
    return Parabola._make(values.reshape(shape) for values in found)


def _by_a_parabola(f: Function, samples: Samples) -> tuple[Band, Array]:
    piece, _, _, slope, offset, bulge, cubic, error, room = samples
    size, rise = np.abs(bulge), piece.yb - piece.ya
    outer = size + cubic * np.fmin(cubic / (4 * size), 0.385)  # t (1 - t²) is below 0.385
    inner = 0.385 * np.maximum(cubic - size, 0)
    down, upward = np.where(bulge < 0, outer, inner) + room, np.where(bulge < 0, inner, outer) + room
    monotone = f.monotone(piece)
    least = np.minimum(piece.ya, piece.yb) - np.where(monotone, error, down)
    most = np.maximum(piece.ya, piece.yb) + np.where(monotone, error, upward)
    good = (cubic <= _NEARLY_QUADRATIC * np.abs(rise) + size / 2 + error) & f.defined(piece) & (room < np.inf)
    return Band(slope, offset - down, offset + upward, least, most), good


def _on_a_grid(f: Function, parameter: float, low: Array, high: Array) -> Band:
    """On each piece, f is near its chord by its curvature, or between its ends where it is monotone."""
    grid = np.minimum(low + _GRID * (high - low), high)
    grid[-1] = high
    y = f.value(grid, parameter)
    piece = Piece(grid[:-1], grid[1:], y[:-1], y[1:])
    error = (f.error(grid, y) * 2.0**-42 + slop(np.abs(y))).max(axis=0)
    bulge = 1.02 / 8 * (f.curvature(piece, parameter) + TINY) * (piece.b - piece.a) * (piece.b - piece.a)
    loose = np.where(f.monotone(piece), 0, np.inf)

    def distances(line: Array) -> tuple[Array, Array]:
        rest, room = y - line, up(2 * error + slop(np.abs(line).max(axis=0)))
        below = np.fmax(_lesser(rest) - bulge, _lesser(y) - _greater(line) - loose).min(axis=0) - room
        return below, np.fmin(_greater(rest) + bulge, _greater(y) - _lesser(line) + loose).max(axis=0) + room

    least, most = distances(0 * grid)
    least, most = np.maximum(least, f.values[0]), np.minimum(most, f.values[1])
    slope = np.where(high > low, (y[-1] - y[0]) / (high - low), 0)
    below, above = distances(slope * grid)
    found = np.where(above - below < most - least, [slope, below, above], [0 * least, least, most])
    defined = (np.isfinite(y[:-1] + y[1:]) & f.defined(piece)).all(axis=0)
    return Band._make(np.where(defined, [*found, least, most], np.nan))


def _lesser(values: Array) -> Array:
    return np.minimum(values[:-1], values[1:])


def _greater(values: Array) -> Array:
    return np.maximum(values[:-1], values[1:])
