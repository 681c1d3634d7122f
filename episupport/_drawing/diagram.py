"""Draw a flow diagram."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from episupport import _checks as checks
from . import Axes, style, typeset

_HALF = 0.17  # half the side of a box, where neighbours are 1 apart
_STUB = 0.52  # how far an arrow to the outside reaches from the centre of its box
_INK = "#333333"
_POINTS = 11  # the size of a label's letters
_SCALE = 1.1  # the fewest inches between neighbours


def draw(compartments: Sequence[str], flows: Iterable, positions: Any, ax: Axes | None) -> Axes:
    """Draw a box for each compartment and a labelled arrow for each pair that a flow joins."""
    import matplotlib.pyplot as plt
    from matplotlib.patches import FancyBboxPatch

    arrows: dict[tuple[str | None, str | None], sp.Expr] = {}
    for source, target, rate in flows:
        arrows[source, target] = arrows.get((source, target), 0) + rate
    labels = {ends: _label(rate, compartments) for ends, rate in arrows.items()}
    inches = {ends: size for ends, (_, size) in labels.items()}
    places = _layout(compartments, inches) if positions is None else _given(compartments, positions)
    paths = _routes(arrows, places)
    points = np.concatenate([list(places.values()), *paths.values()])
    scale = min(1.7, max(7 / (np.ptp(points[:, 0]) + 0.6), _SCALE))
    boxes = _place_labels({e: inches[e] / scale for e in paths}, paths, places)
    corners = np.concatenate([points - (0.2, 0.15), points + (0.2, 0.15), *boxes.values()])
    low, high = corners.min(axis=0) - 0.07, corners.max(axis=0) + 0.07
    if ax is None:
        ax = plt.figure(figsize=scale * (high - low), layout="none").add_axes((0, 0, 1, 1))
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.axis("off")
    for name, look in style.line_styles(compartments).items():
        (x, y), side = places[name], 2 * _HALF - 0.08
        box = FancyBboxPatch((x - side / 2, y - side / 2), side, side, "round,pad=0.04", lw=2)
        ax.add_patch(box).set(facecolor=(look["color"], 0.18), edgecolor=look["color"])
        size = 15 if len(name) <= 3 else 9
        ax.text(x, y, style.label(name), ha="center", va="center", fontsize=size)
    for ends, path in paths.items():
        ax.plot(*path[:-3].T, color=_INK, lw=1.2)
        head = {"arrowstyle": "-|>", "color": _INK, "lw": 1.2, "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", tuple(path[-1]), tuple(path[-min(8, len(path))]), arrowprops=head, size=14)
        x, y = boxes[ends].mean(axis=0)
        ax.text(x, y, labels[ends][0], ha="center", va="center", fontsize=_POINTS)
    return ax


def _given(compartments: Sequence[str], positions: Any) -> dict[str, np.ndarray]:
    places = {}
    for name, place in checks.mapping(positions, "positions").items():
        checks.known(name, compartments, "compartment in positions")
        places[name] = checks.array(place, f"The position of {name}")
    if missing := [name for name in compartments if len(places.get(name, ())) != 2]:
        raise ValueError(f"positions needs an (x, y) for {checks.listing(missing)}.")
    if len({tuple(place) for place in places.values()}) < len(places):
        raise ValueError("Two compartments share one position; move one of them.")
    return places


def _layout(compartments: Sequence[str], labels: Mapping[Any, Any]) -> dict[str, np.ndarray]:
    """Put each compartment one column after the furthest earlier one that feeds it.

    One that nothing earlier feeds starts a new row. The columns leave room for the labels.
    """
    cells: dict[str, tuple[int, int]] = {}
    for name in compartments:
        below = max((row + 1 for _, row in cells.values()), default=0)
        column, row = max((c for n, c in cells.items() if (n, name) in labels), default=(-1, below))
        while (column + 1, row) in cells.values():
            row += 1
        cells[name] = column + 1, row
    gaps = np.ones(len(compartments) + 1)
    for ends, (width, _) in labels.items():
        columns = [cells[end][0] for end in ends if end is not None]
        if np.ptp(columns) == 1 or len(columns) == 1:
            near = slice(max(columns), max(columns) + 1 + (len(columns) == 1))
            room = width / _SCALE + (2 * _HALF + 0.25 if len(columns) == 2 else 0.3)
            gaps[near] = np.maximum(gaps[near], room)
    return {name: np.array([gaps[: c + 1].sum(), -1.4 * row]) for name, (c, row) in cells.items()}


def _routes(arrows: Iterable[Any], places: Mapping[str, np.ndarray]) -> dict[Any, np.ndarray]:
    """Return points along each arrow, from the edge of one box to the edge of the next."""
    arrows, routes = list(arrows), {}
    s = np.linspace(0, 1, 201)[:, None]
    used: dict[str, list[np.ndarray]] = {name: [] for name in places}
    centre = np.mean(list(places.values()), axis=0)

    def inside(points: np.ndarray, name: str) -> np.ndarray:
        return np.abs(points - places[name]).max(axis=1) < _HALF + 0.02

    for source, target in (ends for ends in arrows if None not in ends):
        a, b = places[source], places[target]
        left = np.array([a[1] - b[1], b[0] - a[0]]) / np.linalg.norm(b - a)
        line = a + s * (b - a)
        if any(inside(line, name).any() for name in places if name not in (source, target)):
            outwards = left if ((a + b) / 2 - centre) @ left > 0.01 else -left
            line = line + 4 * s * (1 - s) * outwards * (0.3 + 0.14 * np.linalg.norm(b - a))
        elif (target, source) in arrows:
            line = line + 0.06 * left
        outside = ~inside(line, source) & ~inside(line, target)
        routes[source, target] = line = line[outside] if outside.sum() > 1 else line
        used[source].append(line[0] - a)
        used[target].append(line[-1] - b)

    for source, target in sorted((e for e in arrows if None in e), key=lambda e: e[0] is not None):
        name = source or target
        up = 1 if places[name][1] > centre[1] + 0.01 else -1
        choices = [(0, up), (0, -up), (1, 0), (-1, 0), (1, up), (-1, up), (1, -up), (-1, -up)]
        choices = choices if source else [(-1, 0), (0, -up), *choices]
        units = [np.array(c) / np.hypot(*c) for c in choices]
        taken = [v / np.linalg.norm(v) for v in used[name]]
        way = min(units, key=lambda u: max([0.72, *(u @ v for v in taken)]))
        used[name].append(way)
        line = places[name] + s * way * _STUB
        routes[source, target] = line[~inside(line, name)][:: 1 if source else -1]
    return routes


def _label(rate: sp.Expr, compartments: Sequence[str]) -> tuple[str, np.ndarray]:
    """The text of a label, and its width and height in inches."""
    from matplotlib import font_manager, textpath

    def measured(text: str) -> tuple[str, np.ndarray]:
        font, maths = font_manager.FontProperties(size=_POINTS), text.startswith("$")
        size = textpath.text_to_path.get_text_width_height_descent(text, font, maths)
        return text, np.maximum(size[:2], (0, _POINTS)) / 72

    try:
        latex = typeset.Printer(compartments).doprint(rate)
        return measured("$" + latex.replace(r"\frac", r"\dfrac") + "$")
    except ValueError:  # matplotlib cannot typeset cases
        return measured("varies" if rate.has(sp.Piecewise) else str(rate))


def _place_labels(
    sizes: Mapping[Any, np.ndarray], paths: Mapping[Any, np.ndarray], places: Mapping[str, Any]
) -> dict[Any, np.ndarray]:
    """The two corners of each label, at the first spot that covers the fewest others and arrows.

    Short arrows choose first. The best spots are past an open end, and beside the middle.
    """
    ink = np.concatenate(list(paths.values()))
    taken = [place + np.array([[-_HALF], [_HALF]]) for place in places.values()]

    def covered(box: np.ndarray) -> float:
        others = np.array(taken)
        hit = ((others[:, 0] < box[1] + 0.03) & (others[:, 1] > box[0] - 0.03)).all(axis=1)
        return 1000 * hit.sum() + ((ink > box[0]) & (ink < box[1])).all(axis=1).sum()

    boxes = {}
    for ends, path in sorted(paths.items(), key=lambda item: np.ptp(item[1], axis=0).sum()):
        along = (path[-1] - path[0]) / np.linalg.norm(path[-1] - path[0])
        side, half = np.array([-along[1], along[0]]), sizes[ends] / 2
        if (path[len(path) // 2] - path[0]) @ side < -1e-6:  # a curve carries it on the outside
            side = -side
        spots = [(path[-1], along) if ends[0] else (path[0], -along)] if None in ends else []
        for share in (0.5, 0.35, 0.65, 0.2, 0.8):
            spots += [(path[int(share * len(path))], way) for way in (side, -side)]
        centres = (point + way * (0.05 + half @ abs(way)) for point, way in spots)
        boxes[ends] = min((np.array([c - half, c + half]) for c in centres), key=covered)
        taken.append(boxes[ends])
    return boxes
