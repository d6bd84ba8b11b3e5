"""The standard figures of a problem, for the report and the command line."""

from __future__ import annotations

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from .. import plot
from ..drawing.pieces import literal
from ..errors import LimitError, UndecidedError
from ..loop.origin import sets_of
from ..model.sets import Bounds, Box, HybridZonotope, from_recipe
from ..reach import trajectories_of
from ..verification.outcome import Counterexample
from ..verification.requirement import Requirement, slacks
from ..verification.specification import Specification, loop_of

_MOST_PIECES = 8000
_MOST_PANELS = 6
_PLANE_SECONDS = 15.0


def rendered(figure: Figure, kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=150)
    return buffer.getvalue()


def limited_first(requirements: Any, dim: int) -> list[int]:
    """The states that the requirements limit, then the others."""
    limited = sum((region.H.any(axis=0) for each in requirements for region in each.regions), np.zeros(dim))
    return np.argsort(limited == 0, kind="stable").tolist()


def _colour(requirement: Requirement) -> str:
    return "orangered" if requirement.kind == "avoids" else "darkgreen"


def _outline(ax: Any, requirement: Requirement, dims: list[int], label: str, linestyle: str = "-") -> None:
    """Draw a requirement's region over the sets, without letting a far-reaching one take over the view."""
    view = np.array([ax.get_xlim(), ax.get_ylim()])
    reach = view + 0.6 * np.diff(view) * [-1, 1]
    style: dict[str, Any] = {
        "facecolor": (_colour(requirement), 0.07),
        "edgecolor": _colour(requirement),
        "linewidth": 1.3,
        "linestyle": linestyle,
    }
    plot.region(list(requirement.regions), dims, ax=ax, color=_colour(requirement), label=label, zorder=1.5, **style)
    grown = np.array([ax.get_xlim(), ax.get_ylim()]).clip(reach[:, :1], reach[:, 1:])
    ax.set(xlim=grown[0], ylim=grown[1])


def draw_plane(ax: Any, problem: Specification, bounds: Bounds) -> None:
    """The reachable sets in two states; where they have too many pieces to draw, their boxes."""
    n, R = problem.plant.n, trajectories_of(sets_of(loop_of(problem), problem.steps))
    dims = sorted(limited_first(problem.requirements, n)[:2])
    try:
        if len(R.leaves(time_limit=2)) * max(1, problem.steps // 10) > _MOST_PIECES:
            raise LimitError("too many pieces")
        plot.reachable(R, dims, ax=ax, labels=problem.labels, time_limit=_PLANE_SECONDS)
        ax.set_title("Exact reachable sets", fontsize="medium")
    except (UndecidedError, LimitError):
        ends = zip(bounds.lower.reshape(-1, n)[:, dims], bounds.upper.reshape(-1, n)[:, dims], strict=True)
        boxes = [HybridZonotope.from_box(box) for box in (Box(*pair) for pair in ends) if box.is_bounded()]
        if boxes:
            plot.reachable(boxes, ax=ax, labels=[problem.labels[index] for index in dims])
        ax.set_title("Boxes around the reachable sets (too many pieces to draw)", fontsize="medium")
    if n == 2 and problem.requirements:
        for requirement, linestyle in zip(problem.requirements, ("-", "--", ":", "-."), strict=False):
            _outline(ax, requirement, dims, requirement.name[:40], linestyle)
        ax.legend(fontsize="small")


def overview(problem: Specification, bounds: Bounds) -> Figure:
    """The reachable sets above each state's range over time."""
    shown = sorted(limited_first(problem.requirements, problem.plant.n)[:_MOST_PANELS])
    rows, has_plane = -(-len(shown) // 2), problem.plant.n > 1
    figure = Figure(figsize=(8, 4 * has_plane + 2 * rows), layout="constrained")
    parts: Any = figure.subfigures(2, height_ratios=[2, rows]) if has_plane else [figure]
    if has_plane:
        draw_plane(parts[0].add_subplot(), problem, bounds)
    for number, index in enumerate(shown, 1):
        plot.bounds(bounds, [index], ax=parts[-1].add_subplot(rows, min(2, len(shown)), number), labels=problem.labels)
    return figure


def violation(problem: Specification, requirement: Requirement, example: Counterexample) -> Figure:
    """A counterexample in the plane of the states that matter most, and its slack at each step."""
    figure = Figure(figsize=(8, 3.3), layout="constrained")
    plane, course = figure.subplots(1, 2)
    dims = sorted(limited_first([requirement], problem.plant.n)[:2])
    plot.counterexample(example, dims, ax=plane, labels=problem.labels)
    limited = sum(region.H.any(axis=0) for region in requirement.regions)
    if len(dims) == 2 and np.count_nonzero(limited) <= 2:
        _outline(plane, requirement, dims, "to avoid" if requirement.kind == "avoids" else "required")
    plane.legend(fontsize="small")
    slack = slacks(requirement, example.states)
    course.plot(slack, "o-", color="C3", markersize=3.5)
    course.axhline(0, color="black", linewidth=0.8)
    course.axvspan(
        requirement.first - 0.3,
        min(requirement.last, len(slack) - 1) + 0.3,
        color="C0",
        alpha=0.1,
        label=literal(requirement.window),
    )
    course.set(xlabel="step", ylabel="slack (below 0 fails)")
    course.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    course.legend(fontsize="small")
    return figure


def starts_figure(problem: Specification, parts: Mapping[str, HybridZonotope], colour: str, seconds: float) -> Figure:
    """The initial set, with one of its ``parts`` marked in each panel."""
    figure = Figure(figsize=(4.5 * max(len(parts), 1), 4), layout="constrained")
    dims = sorted(np.argsort(from_recipe(loop_of(problem).initial).bounds().radius == 0, kind="stable")[:2].tolist())
    for ax, title in zip(
        figure.subplots(1, max(len(parts), 1), squeeze=False)[0], parts or ["no start is known to fail"], strict=True
    ):
        plot.region(problem.initial, dims, ax=ax, labels=problem.labels, color="0.88")
        if title in parts:
            plot.region(parts[title], dims, ax=ax, time_limit=seconds, color=colour, edgecolor=colour)
        ax.set_title(literal(title) + " (projected)" * (problem.plant.n > 2), fontsize="medium")
    return figure
