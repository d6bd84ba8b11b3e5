"""Put convex pieces on Matplotlib axes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from ..errors import InputError
from ..geometry.hulls import Hull
from ..support import validate
from ..support.printable import printable
from ..support.validate import Array


def chosen_dims(dims: Sequence[int] | None, dim: int, most: int = 3) -> list[int]:
    if dims is None:
        return list(range(dim if dim <= most else 2))
    chosen = [validate.integer(index, "each of dims", 0, dim - 1) for index in np.ravel(dims).tolist()]
    if not 1 <= len(chosen) <= most:
        raise InputError(f"dims must name 1 to {most} coordinates, but has {len(chosen)}")
    return chosen


def axes_for(ax: Any, dims: int) -> Any:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.figure(layout="constrained").add_subplot(projection="3d" if dims == 3 else None)
    if (ax.name == "3d") != (dims == 3):
        raise InputError(f"ax must {'' if dims == 3 else 'not '}have projection='3d' to draw {dims} coordinates")
    return ax


def literal(text: str) -> str:
    """Users' text, which Matplotlib must not read as mathematics."""
    return printable(text).replace("$", r"\$")


def name_of(labels: Sequence[str] | None, index: int) -> str:
    return f"x{index + 1}" if labels is None else literal(labels[index])


def label_axes(ax: Any, dims: Sequence[int], labels: Sequence[str] | None) -> None:
    for axis, index in zip("xyz", dims, strict=False):
        getattr(ax, f"set_{axis}label")(name_of(labels, index))


def draw(ax: Any, hulls: Sequence[Hull], colours: Any, style: dict[str, Any]) -> None:
    """Draw each hull in its colour. Points and segments get markers and lines, so that none vanishes."""
    from matplotlib import colors
    from matplotlib.collections import LineCollection, PolyCollection
    from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

    if not hulls:
        return
    style = dict(style)
    label, spatial = style.pop("label", None), ax.name == "3d"
    rgba = np.broadcast_to(colors.to_rgba_array(colours), (len(hulls), 4))
    corners = [np.pad(hull.vertices, ((0, 0), (0, max(0, 2 - hull.vertices.shape[1])))) for hull in hulls]
    ranks = np.array([hull.rank for hull in hulls])
    artists = []
    faces = [
        (face, rgba[i])
        for i in np.flatnonzero(ranks > 1).tolist()
        for face in (hulls[i].triangles if ranks[i] == 3 else [corners[i]])
    ]
    if faces and spatial:  # Matplotlib pads ragged faces with unset memory, and then scales the axes to it
        most = max(len(face) for face, _ in faces)
        faces = [(np.pad(face, ((0, most - len(face)), (0, 0)), "edge"), colour) for face, colour in faces]
    if faces:
        edges = {"edgecolor": (0, 0, 0, 0.45), "linewidth": 0.4 if len(faces) < 300 else 0.12}
        kind: Any = Poly3DCollection if spatial else PolyCollection
        artists.append(
            kind([face for face, _ in faces], **{"facecolor": [colour for _, colour in faces]} | edges | style)
        )
    if np.any(ranks == 1):
        kind = Line3DCollection if spatial else LineCollection
        artists.append(kind([corners[i] for i in np.flatnonzero(ranks == 1)], colors=rgba[ranks == 1], linewidths=2.5))
    for artist in artists:
        ax.add_collection3d(artist) if spatial else ax.add_collection(artist)
    points = np.vstack(corners)
    if np.any(ranks == 0):
        artists.append(
            ax.scatter(*np.vstack([corners[i] for i in np.flatnonzero(ranks == 0)]).T, c=rgba[ranks == 0], s=14)
        )
    if label is not None:
        artists[0].set_label(literal(label))
    if spatial:
        ax.auto_scale_xyz(*points.T, had_data=True)
    else:
        ax.update_datalim(points)
        ax.autoscale_view()


def colour_cycle(count: int) -> Array:
    from matplotlib import colormaps

    return colormaps["Set3"](np.arange(count) % 12)


def mark_as_outer(ax: Any, what: str = "outer sets") -> None:
    ax.set_title(what, loc="right", fontsize="small", color="0.35")


def zonotope_hull(centre: Array, generators: Array) -> Hull:
    """The outline of a zonotope in a plane: its generators in the order of their angles."""
    used = generators[:, generators.any(axis=0)]
    used = used * np.where((used[1] < 0) | ((used[1] == 0) & (used[0] < 0)), -1, 1)
    edges = 2 * used[:, np.argsort(np.arctan2(used[1], used[0]))].T
    corners = centre - edges.sum(axis=0) / 2 + np.cumsum(np.vstack([0 * centre, edges, -edges[:-1]]), axis=0)
    return Hull(corners, min(len(edges), 2), np.empty((0, 2)), np.empty(0), 0.0, None)


def step_colours(ax: Any, steps: int) -> Callable[[int], Any]:
    """A colour for each step, with their scale beside the axes."""
    from matplotlib import cm, colormaps, colors, ticker

    scale = cm.ScalarMappable(colors.Normalize(-0.5, steps - 0.5), colormaps["viridis"].resampled(max(steps, 2)))
    ax.figure.colorbar(scale, ax=ax, label="step", ticks=ticker.MaxNLocator(integer=True))
    return cache(lambda step: scale.to_rgba(np.array(step)))
