"""Uniform grids, their cosine modes, and the ODEs that a model becomes on one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import numpy as np

from episupport import _checks as checks, limits
from episupport._model import System
from episupport._model.algebra import guarded

TINY = 1e-300


@dataclass(frozen=True, init=False, repr=False)
class Grid:
    """An interval or a rectangle, cut into equal cells.

    A field has one value a cell, taken at the cell's centre, so no point of the grid
    lies on the boundary.

    Parameters
    ----------
    bounds : sequence of (float, float)
        ``[(a, b)]`` for an interval, ``[(a, b), (c, d)]`` for a rectangle.
    cells : int or sequence of int
        The number of cells along each axis. One number serves for both.

    Attributes
    ----------
    bounds : tuple of (float, float)
    cells : tuple of int
        Also the shape of a field: ``field[i, j]`` lies at ``x[i]``, ``y[j]``.
    spacing : tuple of float
        The width of a cell along each axis.
    x, y : numpy.ndarray
        The centres along each axis. Only a rectangle has `y`.

    Examples
    --------
    >>> grid = Grid([(0, 1)], cells=[4])
    >>> grid.x.tolist()
    [0.125, 0.375, 0.625, 0.875]
    >>> Grid([(0, 5), (0, 3)], cells=[100, 60]).spacing
    (0.05, 0.05)
    """

    bounds: tuple[tuple[float, float], ...]
    cells: tuple[int, ...]

    def __init__(self, bounds: Any, cells: Any) -> None:
        pairs = np.asarray(checks.field(bounds, "The bounds of a grid"))
        ends = pairs.reshape(-1, 2).tolist() if pairs.shape in ((2,), (1, 2), (2, 2)) else []
        if not (ends and all(-math.inf < low < high < math.inf for low, high in ends)):
            raise ValueError(
                "A grid has one or two dimensions: give its bounds as [(a, b)] or [(a, b), (c, d)],"
                f" in finite numbers and the smaller first, not {checks.brief(bounds)}."
            )
        cells = cells.tolist() if isinstance(cells, np.ndarray) else cells
        counts = cells if isinstance(cells, list | tuple) else (cells,) * len(ends)
        whole = tuple(int(n) for n in counts if isinstance(n, Integral) and not isinstance(n, bool))
        if not len(whole) == len(counts) == len(ends) or min(whole) < 1:
            raise ValueError(
                "cells must hold whole numbers, each at least 1: one count for each axis, of which "
                f"the bounds have {len(ends)}. It cannot be {checks.brief(cells)}."
            )
        checks.limit("A grid", math.prod(whole), limits.GRID_VALUES, "cells", "Use a coarser one.")
        vars(self).update(bounds=tuple(map(tuple, ends)), cells=whole)
        for (low, high), width in zip(self.bounds, self.spacing, strict=True):
            if not max(1e-100, 1e-12 * max(abs(low), abs(high))) < width < 1e100:
                raise ValueError(
                    f"Cells {width:g} wide on ({low:g}, {high:g}) are beyond the precision of "
                    "floats. Move the origin or change the unit of length."
                )

    @property
    def spacing(self) -> tuple[float, ...]:
        """The width of a cell along each axis."""
        return tuple((b - a) / n for (a, b), n in zip(self.bounds, self.cells, strict=True))

    @property
    def x(self) -> np.ndarray:
        """The centres of the cells along the first axis."""
        return positions(self)[0].ravel()

    @property
    def y(self) -> np.ndarray:
        """The centres of the cells along the second axis."""
        if len(self.cells) == 1:
            raise AttributeError("This grid is an interval: it has x but no y.")
        return positions(self)[1].ravel()

    def __repr__(self) -> str:
        bounds = ", ".join(f"({a:g}, {b:g})" for a, b in self.bounds)
        return f"Grid([{bounds}], cells={list(self.cells)})"


def positions(grid: Grid) -> tuple[np.ndarray, ...]:
    """The coordinates of the cells along each axis, shaped to broadcast against a field."""
    axes = zip(grid.bounds, grid.cells, grid.spacing, strict=True)
    return np.ix_(*(low + (np.arange(n) + 0.5) * width for (low, _), n, width in axes))


def initial_fields(engine: System, initial: Any, grid: Any, t: float) -> np.ndarray:
    """Check the grid and lay `initial` on it, as an array ``(compartments, *cells)``."""
    names = engine.model.compartments
    if not isinstance(grid, Grid):
        raise ValueError(
            f"grid must be a Grid, such as Grid([(0, 1)], cells=[100]), not {type(grid).__name__}."
        )
    if len(grid.cells) == 1 and "y" in engine.equations.positions and engine.uses("y"):
        raise ValueError(
            "The equations hold the position y, but the grid is an interval. "
            "Use a rectangle, or declare y as a parameter."
        )
    count, remedy = len(names) * math.prod(grid.cells), "Use a coarser one."
    checks.limit("A grid", count, limits.GRID_VALUES, "compartments times cells", remedy)
    state = engine.state(initial, axes=len(grid.cells))
    for name, field in zip(names, state.numbers, strict=True):
        if np.shape(field) not in ((), grid.cells):
            raise ValueError(
                f"The initial field of {name} has shape {np.shape(field)}, but the grid has "
                f"{grid.cells}. Give a number, a formula, or an array with one value a cell "
                "(x is the first axis)."
            )
        if not np.isfinite(field).all():
            raise ValueError(f"The initial field of {name} must be finite in every cell.")
    fields = state.values(engine.p, t, position=positions(grid))
    return np.array([np.broadcast_to(field, grid.cells) for field in fields])


class Modes:
    """The cosine modes of the stencil, in combinations of fields that diffuse independently."""

    def __init__(self, stencil: "Stencil") -> None:
        axes, shape = stencil.axes, stencil.shape
        values, self._vectors = np.linalg.eig(stencil.diffusion)
        self._mixed = not np.array_equal(self._vectors, np.eye(len(values)))
        self._complete = np.linalg.cond(self._vectors) < 1e12
        self._inverse = np.linalg.inv(self._vectors) if self._complete else self._vectors
        waves, indices = np.zeros(shape[1:]), np.indices(shape[1:], sparse=True)
        for axis, weight in axes.items():
            waves += 4 * weight * np.sin(np.pi * indices[axis - 1] / (2 * shape[axis])) ** 2
        #: The rate at which diffusion alone changes each mode.
        self.rates = -np.multiply.outer(values, waves)

    def safe(self, u: np.ndarray, margin: float) -> bool:
        """Whether every value stands well clear of the transform's rounding error.

        That error is relative to the largest value of each field mixed in, and falls on every
        cell alike. In an empty region it would seed an outbreak.
        """
        flat = u.reshape(len(u), -1)
        noise = np.abs(self._vectors) @ np.abs(self._inverse) @ flat.max(axis=1)
        return bool(self._complete and (flat.min(axis=1) >= margin * np.abs(noise)).all())

    def combine(self, w: np.ndarray) -> np.ndarray:
        """From the cosine coefficients of each field to the modes."""
        return mix(self._inverse, w) if self._mixed else w

    def separate(self, v: np.ndarray) -> np.ndarray:
        """From the modes to the cosine coefficients of each field."""
        return mix(self._vectors, v).real if self._mixed else v


def mix(matrix: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """Multiply the vector of compartments in every cell by a matrix."""
    return (matrix @ fields.reshape(len(fields), -1)).reshape(fields.shape)


def require_well_posed(diffusion: np.ndarray) -> None:
    """Refuse diffusion that runs backwards: an eigenvalue with a negative real part."""
    values = np.linalg.eigvals(diffusion)
    worst = values[np.argmin(values.real)]
    # Rounding moves a repeated zero eigenvalue, but a triangular matrix gives its own exactly.
    exact = np.array_equal(np.sort(values), np.sort(np.diag(diffusion)))
    if worst.real < (0 if exact else -1e-7 * np.abs(diffusion).max()):
        raise ValueError(
            f"The diffusion matrix has an eigenvalue with real part {worst.real:.4g}, so the "
            "problem is ill-posed: the shorter a wave, the faster it grows, and the result would "
            "depend on the grid alone. Use coefficients that are not negative, and weaker "
            "cross-diffusion."
        )


class Stencil:
    """The rates of all the fields, an array ``(compartments, *shape)``, under zero flux.

    `shape` is that of the grid, but with 1 along any axis on which nothing varies.
    """

    def __init__(self, system: System, grid: Grid, shape: tuple[int, ...]) -> None:
        self.system, self.positions = system, positions(grid)
        self.shape = (len(system.model.compartments), *shape)
        self.diffusion = system.diffusion()
        require_well_posed(self.diffusion)
        safe = partial(guarded, system.equations.state, system.equations.rhs)
        rates, self.rooted = system.equations.once(guarded, safe)
        self._rates = system.bound(tuple(rates))
        #: For each axis of the fields along which they vary, one over the squared spacing.
        self.axes = {a + 1: h**-2 for a, h in enumerate(grid.spacing) if shape[a] > 1}
        #: The interval to which time is held, just inside two switches.
        self.window = (-math.inf, math.inf)
        #: Whether the rates can change without warning, with time or at a switch.
        self.sudden = system.uses("t") or system.timing.state_switch
        self.evaluations = 0
        own = np.diag(self.diffusion).reshape(-1, *[1] * len(shape))
        self._crossed = np.count_nonzero(self.diffusion) > np.count_nonzero(own)
        # The stencil works on the flattened fields, where a neighbour is a fixed stride away.
        # Faces on the boundary have weight 0, and fields after the last that moves are left out.
        moving = np.flatnonzero(self.diffusion.any(axis=1))
        self._faces = []
        for axis, weight in self.axes.items() if len(moving) else ():
            weights = np.full(self.shape, weight if self._crossed else weight * own)
            weights.swapaxes(0, axis)[-1] = 0
            stride = math.prod(self.shape[axis + 1 :])
            self._faces.append((stride, weights[: moving[-1] + 1].ravel()[:-stride]))

    @cached_property
    def modes(self) -> Modes:
        return Modes(self)

    def reaction(self, t: float, u: np.ndarray, *under: Any) -> np.ndarray:
        """The rates without diffusion; `under` is a transform and the image of u, if wanted."""
        self.evaluations += 1
        return self._rates(min(max(t, self.window[0]), self.window[1]), u, self.positions, *under)

    def rates(self, t: float, u: np.ndarray) -> np.ndarray:
        """The whole right-hand side. What leaves a cell through a face enters the next."""
        out = self.reaction(t, u)
        flat = out.ravel()
        level = (mix(self.diffusion, u) if self._crossed else u).ravel()
        for stride, weights in self._faces:
            left, right = flat[: len(weights)], flat[stride : stride + len(weights)]
            flux = level[stride : stride + len(weights)] - level[: len(weights)]
            flux *= weights
            left += flux
            right -= flux
        return out

    def columns(self, t: float, u: np.ndarray, scale: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the derivative of the reaction by each compartment in turn, in every cell."""
        base, pushed = self.reaction(t, u), u + 1e-7 * (np.abs(u) + 1e-4 * scale) + TINY
        together = max(20_000 // u.size, 1)  # on a small grid, most of the cost is in the calls
        for group in (np.arange(len(u))[j : j + together] for j in range(0, len(u), together)):
            moved = u[:, None].repeat(len(group), axis=1)
            moved[group, group - group[0]] = pushed[group]
            yield from (self.reaction(t, moved).swapaxes(0, 1) - base) / (pushed - u)[group, None]

    def stiffness(self, t: float, u: np.ndarray, scale: np.ndarray) -> tuple[float, float]:
        """Bounds on the fastest rate of the reaction and on that of diffusion."""
        # A root is infinitely steep at 0, but that does not make an empty cell stiff.
        pairs = zip(self.columns(t, u, scale), u != 0, strict=True)
        largest = [abs(column * filled).reshape(len(u), -1).max(axis=1) for column, filled in pairs]
        matrices = np.nan_to_num(np.array(largest), posinf=0.0), self.diffusion
        reaction, diffusion = np.abs(np.linalg.eigvals(matrices)).max(axis=1).tolist()
        return reaction, 4 * sum(self.axes.values()) * diffusion

    def growth(self, t: float, u: np.ndarray, rare: np.ndarray) -> float:
        """A bound on the rate at which the compartments marked `rare` could multiply."""
        columns = self.columns(t, u, np.full(1, 1e-100))
        largest = np.array([column.reshape(len(u), -1).max(axis=1) for column in columns])
        block = np.nan_to_num(largest[np.ix_(rare, rare)], posinf=0.0, neginf=0.0)
        return float(np.linalg.eigvals(block).real.max())
