"""The standard figures of a problem, for the report and the command line."""

from __future__ import annotations

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from .. import plot
from ..drawing.enclosures import draw_enclosed, draw_over_time, legend_above
from ..drawing.pieces import literal
from ..errors import LimitError, UndecidedError
from ..graph.expressions import Expression
from ..loop.enclosing import Enclosed
from ..loop.origin import sets_of
from ..model.sets import Bounds, Box, HybridZonotope, from_recipe
from ..reach import trajectories_of
from ..sets.regions import Intervals
from ..support.validate import Array
from ..verification.courses import runs_of, slack_course
from ..verification.outcome import Counterexample
from ..verification.requirement import Requirement
from ..verification.specification import Specification, loop_of

_MOST_PIECES = 8000
_MOST_PANELS = 6
_PLANE_SECONDS = 15.0


def rendered(figure: Figure, kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=150)
    return buffer.getvalue()


def limited_first(requirements: Any, problem: Specification) -> list[int]:
    """The states that the requirements limit or name, then the others."""
    limited = sum((_limited(each, problem) for each in requirements), np.zeros(problem.plant.n))
    return np.argsort(limited == 0, kind="stable").tolist()


def _limited(requirement: Requirement, problem: Specification) -> Any:
    named = () if requirement.condition is None else Expression(requirement.condition, "the condition").names
    return sum((region.H.any(axis=0) for region in requirement.regions), np.isin(problem.names, list(named)))


def _fits_plane(requirement: Requirement, problem: Specification, dims: list[int]) -> bool:
    return len(dims) == 2 and bool(requirement.regions) and not np.delete(_limited(requirement, problem), dims).any()


def _draw_limits(ax: Any, problem: Specification, index: int, unit: float) -> None:
    """The ends of each requirement's box on one state, over its window, where they are near the view."""
    low, high = ax.get_ylim()
    for each in problem.requirements:
        for box in (region for region in each.regions if isinstance(region, Intervals)):
            if each.kind == "avoids" and np.count_nonzero(_limited(each, problem)) > 1:
                continue  # one state's range says nothing of it
            span = np.array([each.first, min(each.last, problem.steps)]) * unit
            for end in (box.lower[index], box.upper[index]):
                if 2 * low - high < end < 2 * high - low:
                    ax.plot(span, [end, end], "--" if span[0] < span[1] else "_", color=_colour(each), markersize=12)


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


def _draw_exact_plane(ax: Any, problem: Specification, bounds: Bounds, dims: list[int]) -> None:
    """The reachable sets in two states; where they have too many pieces to draw, their boxes."""
    n, R = problem.plant.n, trajectories_of(sets_of(loop_of(problem), problem.steps))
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


def draw_plane(ax: Any, problem: Specification, bounds: Bounds, enclosed: Enclosed | None) -> None:
    dims = sorted(limited_first(problem.requirements, problem)[:2])
    if enclosed is None:
        _draw_exact_plane(ax, problem, bounds, dims)
    else:
        draw_enclosed(enclosed, dims, ax, problem.labels)
    # The shadow of a region on the plane is drawn too, but not that of one to avoid: a run may well cross it.
    shown = [
        each
        for each in problem.requirements
        if each.regions
        and (
            (
                each.kind != "avoids"
                and _limited(each, problem)[dims].any()
                and all(isinstance(r, Intervals) for r in each.regions)
            )
            or _fits_plane(each, problem, dims)
        )
    ]
    for requirement, linestyle in zip(shown, ("-", "--", ":", "-."), strict=False):
        _outline(ax, requirement, dims, requirement.name[:40], linestyle)
    if enclosed is not None:
        legend_above(ax)
    elif shown:
        ax.legend(fontsize="small")


def overview(problem: Specification, bounds: Bounds, enclosed: Enclosed | None = None) -> Figure:
    """The reachable sets above each state's range over time."""
    shown = sorted(limited_first(problem.requirements, problem)[:_MOST_PANELS])
    rows, has_plane = -(-len(shown) // 2), problem.plant.n > 1
    figure = Figure(figsize=(8, 4 * has_plane + 2 * rows), layout="constrained")
    parts: Any = figure.subfigures(2, height_ratios=[2, rows]) if has_plane else [figure]
    if has_plane:
        draw_plane(parts[0].add_subplot(), problem, bounds, enclosed)
    for number, index in enumerate(shown, 1):
        ax = parts[-1].add_subplot(rows, min(2, len(shown)), number)
        if enclosed is None:
            plot.bounds(bounds, [index], ax=ax, labels=problem.labels)
        else:
            draw_over_time(enclosed, [index], ax, problem.labels)
        _draw_limits(ax, problem, index, (enclosed and enclosed.dt) or 1.0)
    return figure


def simulation(problem: Specification, times: Array, states: Array) -> Figure:
    """Runs against time, by time, run and state."""
    shown = sorted(limited_first(problem.requirements, problem)[: 2 * _MOST_PANELS])
    rows = -(-len(shown) // 2)
    figure = Figure(figsize=(8, 0.4 + 2.2 * rows), layout="constrained")
    figure.suptitle(f"{literal(problem.title)}: simulated runs, which prove nothing", fontsize="medium", wrap=True)
    for number, index in enumerate(shown, 1):
        ax = figure.add_subplot(rows, min(2, len(shown)), number, xlabel="time", ylabel=literal(problem.labels[index]))
        ax.plot(times * problem.plant.dt, states[:, :100, index], color="C0", linewidth=0.6, alpha=0.6)
        ax.plot(times * problem.plant.dt, states[:, 0, index], color="black", linewidth=1.2)
        _draw_limits(ax, problem, index, problem.plant.dt)
    return figure


def violation(problem: Specification, requirement: Requirement, example: Counterexample) -> Figure:
    """A counterexample in the plane of the states that matter most, and its slack at each step."""
    figure = Figure(figsize=(8, 3.3), layout="constrained")
    plane, course = figure.subplots(1, 2)
    dims = sorted(limited_first([requirement], problem)[:2])
    plot.counterexample(example, dims, ax=plane, labels=problem.labels)
    if _fits_plane(requirement, problem, dims):
        _outline(plane, requirement, dims, "to avoid" if requirement.kind == "avoids" else "required")
    plane.legend(fontsize="small")
    times, slack = slack_course(
        loop_of(problem), requirement, runs_of(loop_of(problem), example), len(example.states) - 1
    )
    course.plot(times, slack[:, 0], "o-", color="C3", markersize=3.5, markevery=(times % 1 == 0).tolist())
    course.axhline(0, color="black", linewidth=0.8)
    course.axvspan(
        requirement.first - 0.3,
        min(requirement.last, len(example.states) - 1) + 0.3,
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
