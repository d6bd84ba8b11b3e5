"""Outer sets on axes, with simulated runs inside them to show how tight they are."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from ..support.validate import Array
from .pieces import draw, label_axes, mark_as_outer, name_of, step_colours, zonotope_hulls

_SHOWN_RUNS = 25
_MOST_POLYGONS, _MOST_STEPS = 5000, 600
_RUN_STYLE: dict[str, Any] = {"color": "black", "linewidth": 0.4, "alpha": 0.55}


class Enclosures(Protocol):
    """What is drawn of a loop's outer sets."""

    horizon: int

    @property
    def dt(self) -> float | None: ...  # the period of a flow; None in discrete time
    @property
    def simulated(self) -> tuple[Array, Array]: ...
    def tubes(self) -> tuple[Array, Array]: ...
    def zonotopes(self) -> list[Array]: ...


def draw_enclosed(sets: Enclosures, dims: Sequence[int], ax: Any, labels: Sequence[str] | None) -> Any:
    """The sets at the samples in a plane, over the pale tube between them."""
    if sets.dt:
        lows, highs = (side[:, :-1, 1:][..., dims].reshape(-1, 2) for side in sets.tubes())
        draw_tubes(ax, lows, highs, "between the samples")
    seen = np.ptp(np.nan_to_num(sets.simulated[1][..., dims]), axis=(0, 1))
    draw_zonotopes(ax, sets.zonotopes(), dims, step_colours(ax, sets.horizon + 1), seen)
    draw_runs(ax, sets.simulated[1][..., dims], bool(sets.dt))
    _keep_in_view(ax, sets, dims, "xy")
    label_axes(ax, dims, labels)
    return ax


def draw_over_time(sets: Enclosures, dims: Sequence[int], ax: Any, labels: Sequence[str] | None) -> Any:
    (lows, highs), (steps, states), unit = sets.tubes(), sets.simulated, sets.dt or 1.0
    for number, index in enumerate(dims):
        draw_band(
            ax, lows[..., index].min(axis=0), highs[..., index].max(axis=0), unit, f"C{number}", name_of(labels, index)
        )
        draw_runs(
            ax, np.stack(np.broadcast_arrays(steps[:, None] * unit, states[..., index]), axis=2), True, not number
        )
    ax.set(xlabel="time" if sets.dt else "step", ylabel=name_of(labels, dims[0]) if len(dims) == 1 else "state")
    _keep_in_view(ax, sets, dims, "y" * len(dims) if len(dims) == 1 else "")
    if len(dims) > 1:
        ax.legend(loc="upper right")
    return ax


def legend_above(ax: Any) -> None:
    """Matplotlib would take most of a minute to find a free place among so many polygons."""
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize="small", borderaxespad=0)


def _keep_in_view(ax: Any, sets: Enclosures, dims: Sequence[int], axes: str) -> None:
    """Say that the sets are outer ones, and do not let those that have burst shrink the runs to a dot."""
    lows, highs = (side[:, :, 0][..., dims] for side in sets.tubes())
    unbounded = np.flatnonzero(~np.isfinite([lows, highs]).all(axis=(0, 1, 3)))
    remark = f"outer sets; none from step {unbounded[0]} on" if len(unbounded) else "outer sets"
    for axis, index in zip(axes, dims, strict=False):
        seen, view = np.nan_to_num(sets.simulated[1][..., index]), np.array(getattr(ax, f"get_{axis}lim")())
        if 0 < 4 * np.ptp(seen) < np.ptp(view):
            getattr(ax, f"set_{axis}lim")(view.clip(seen.min() - np.ptp(seen), seen.max() + np.ptp(seen)))
            remark = "outer sets, which reach beyond the view" if remark == "outer sets" else remark
    mark_as_outer(ax, remark)


def draw_runs(ax: Any, points: Array, joined: bool, labelled: bool = True) -> None:
    """``points`` are by time, run and coordinate."""
    shown = points[:, :_SHOWN_RUNS].T
    lines = ax.plot(*(axis.T for axis in shown), **_RUN_STYLE, **({} if joined else {"marker": ".", "markersize": 1.5}))
    lines[0].set_label("simulated runs" if labelled else "_")


def draw_tubes(ax: Any, lows: Array, highs: Array, label: str = "_") -> None:
    """Boxes in a plane, one a row, as one pale shape."""
    from matplotlib.collections import PolyCollection

    bounded = np.isfinite([lows, highs]).all(axis=(0, 2))
    if not bounded.any():
        return
    ends = np.stack([lows[bounded], highs[bounded]])[:, :: 1 + bounded.sum() // (12 * _MOST_POLYGONS)]
    corners = np.stack([ends[[0, 1, 1, 0], :, 0].T, ends[[0, 0, 1, 1], :, 1].T], axis=2)
    ax.add_collection(PolyCollection(list(corners), color="0.85", linewidth=0.3, rasterized=True, label=label))


def draw_zonotopes(
    ax: Any, cells: Sequence[Array], dims: Sequence[int], colour_of: Callable[[int], Any], seen: Array
) -> None:
    """Each cell has, by step and coordinate, a centre, a box and generators. Of very many steps, some are drawn.

    Those that are wider than all that was ``seen`` would hide the rest, so they go behind it, as a pale box a step.
    """
    steps, hulls, colours, burst = len(cells[0]), [], [], []
    shown = sorted({*range(0, steps, 1 + steps // _MOST_STEPS), steps - 1})
    shapes = np.zeros((len(shown), len(cells), 2, max(cell.shape[2] for cell in cells) + 1))
    for number, cell in enumerate(cells):
        own = cell[np.ix_(shown, dims)]
        shapes[:, number, :, 0], shapes[:, number, :, 3 : own.shape[2] + 1] = own[..., 0], own[..., 2:]
        shapes[:, number, [0, 1], [1, 2]] = own[..., 1]
    for step, own in zip(shown, shapes, strict=True):
        own = own[np.isfinite(own).all(axis=(1, 2))]
        radii = np.abs(own[..., 1:]).sum(axis=2)
        wide = ((radii > seen) & (seen > 0)).any(axis=1)
        lows, highs = own[wide, :, 0] - radii[wide], own[wide, :, 0] + radii[wide]
        burst.append([lows.min(axis=0, initial=np.inf), highs.max(axis=0, initial=-np.inf)])
        found = zonotope_hulls(own[~wide, :, 0], own[~wide, :, 1:], _MOST_POLYGONS // len(shown))
        hulls += found
        colours += [colour_of(step)] * len(found)
    lows, highs = np.swapaxes(burst, 0, 1)
    draw_tubes(ax, lows, highs)
    draw(ax, hulls, colours, {"edgecolor": "face", "linewidth": 0.8})


def draw_band(ax: Any, lows: Array, highs: Array, dt: float, colour: str, label: str) -> None:
    """One coordinate's bounds by step, at the sample and then in the buckets of its period where it flows."""
    if np.any(lows[:, 1:] <= highs[:, 1:]):
        low, high = lows[:-1, 1:].ravel(), highs[:-1, 1:].ravel()
        times = np.linspace(0, (len(lows) - 1) * dt, len(low) + 1).repeat(2)[1:-1]
        ax.fill_between(times, low.repeat(2), high.repeat(2), color=colour, alpha=0.35, linewidth=0.5, label=label)
    else:
        ax.fill_between(np.arange(len(lows)) * dt, lows[:, 0], highs[:, 0], color=colour, alpha=0.35, label=label)
