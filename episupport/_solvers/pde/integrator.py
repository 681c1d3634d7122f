"""Carry the fields through time: choose a method, watch over it, and collect the outputs."""

import math
from contextlib import closing
from itertools import pairwise
from typing import Any

import numpy as np
import sympy as sp

from episupport import limits
from episupport._checks import UNDEFINED
from episupport._model import System, algebra, switches
from episupport._progress import progress
from episupport._solvers import scipy_solvers
from .grid import Stencil
from .steppers import Banded, Chebyshev, Cosine, Piece, Stepper, Tolerance, half_width

Method = type[Stepper]
_REVIEW = 32  # steps between two reviews of the method
_STALL = 20_000  # evaluations over which progress is judged
_SAMPLE = 500  # cells in which to look for switches that move
_STUCK = (
    "The solution may blow up there, a rate may cease to be a real number, or a switch on a "
    "compartment may flip back and forth. End the run earlier, or smooth the switch."
)
_SLOW = (
    "At this pace the run would not end within the limit of {:,} steps. Shorten it, or raise rtol; "
    "if a switch on a compartment flips back and forth, smooth it."
)


def choose_method(piece: Piece, t: float, u: np.ndarray, present: Method | None) -> Method:
    """The cosine transform where it is safe and diffusion is the stiff part, else the stencil."""
    stencil, using = piece.stencil, present is Cosine
    spreading = len(stencil.axes) == 2 and stencil.diffusion.any()
    if spreading and (using or stencil.modes.safe(u, 1e-5)):
        reaction, diffusion = stencil.stiffness(t, u, piece.tolerance.scale)
        if reaction < diffusion * (1 if using else 0.5):
            return Cosine
    return _on_the_stencil(piece, t, u) if present is None or using else present


def _on_the_stencil(piece: Piece, t: float, u: np.ndarray) -> Method:
    """Factorising a band pays while it is narrow, or where nothing else copes: stiff reactions."""
    width = half_width(piece.stencil)
    if u.size * width > 2e7:
        return Chebyshev
    if width <= 40 or len(piece.stencil.axes) < 2:
        return Banded
    reaction, diffusion = piece.stencil.stiffness(t, u, piece.tolerance.scale)
    return Banded if reaction > diffusion and reaction * (piece.end - t) > 1e5 else Chebyshev


def _landmarks(stencil: Stencil, start: float, end: float) -> switches.Landmarks:
    """The moments not to step over, including those that differ from cell to cell."""
    local, axes = stencil.system.derived(_one_cell)
    if local is None:
        return stencil.system.landmarks(start, end)
    places = np.broadcast_arrays(*(stencil.positions["xy".index(axis)] for axis in axes))
    cells = np.reshape(places, (len(axes), -1)).T
    step = math.inf
    if len(cells) > _SAMPLE:
        cells, step = np.random.default_rng(0).choice(cells, _SAMPLE, False), (end - start) / 2000
    times = np.empty(0)
    for cell in cells:
        marks = local.at((*stencil.system.p, *cell)).landmarks(start, end)
        times, step = np.union1d(times, marks.times), min(step, marks.max_step)
        switches.check_count(len(times))
    return switches.Landmarks(times, step)


def _one_cell(system: System) -> tuple[System | None, list[str]]:
    """If time and position meet in a switch or a function, the system with position a parameter."""
    equations, t = system.equations, system.equations.symbols["t"]
    mixed: set[Any] = set()
    for node in algebra.nodes(list(equations.rhs)) if system.uses("t") else ():
        scalar = node.is_Relational or isinstance(node, sp.Expr)
        if scalar and not isinstance(node, sp.Add | sp.Mul | sp.Piecewise) and node.has(t):
            mixed |= node.free_symbols & set(equations.axes)
    names = sorted(axis.name for axis in mixed)
    return system.changed(dict.fromkeys(names, 1)) if names else None, names


class Run:
    """One run from the fields `u`."""

    def __init__(self, stencil: Stencil, u: np.ndarray, times: np.ndarray, rtol: float) -> None:
        self.stencil, self.times = stencil, times.tolist()
        self.names = stencil.system.model.compartments
        self.out = np.empty((len(u), len(times), *u.shape[1:]))
        self.out[:, 0], self.filled = u, 1
        self.tolerance = Tolerance(u, rtol)
        self.peak = np.abs(u).reshape(len(u), -1).max(axis=1)
        self.lost = np.zeros(len(u), bool)
        self.regrowth = (self.times[0], 0.0, 0.0)
        self.steps, self.watched, self.checkpoint = 0, 0, (self.times[0], 0)

    def march(self) -> np.ndarray:
        """The fields at each of the times, as an array (compartments, times, *cells)."""
        first, last, u = self.times[0], self.times[-1], self.out[:, 0].copy()
        marks = _landmarks(self.stencil, first, last)
        with np.errstate(all="ignore"), scipy_solvers.TURN, progress("simulate_pde") as self.report:
            for t, end in pairwise([first, *marks.times.tolist(), last]):
                u = self._cross(Piece(self.stencil, self.tolerance, end, marks.max_step), t, u)
        return self.out

    def _cross(self, piece: Piece, t: float, u: np.ndarray) -> np.ndarray:
        """Integrate from one switch to the next, and return the fields there."""
        h = piece.end - t
        inset = min(switches.margin(t, piece.end), h / 2)
        self.stencil.window = (t + inset, piece.end - inset)
        if h <= 100 * inset:  # too short for any solver, or to matter beyond Euler's
            u = u + h * self.stencil.rates(t, u)
            self._record(piece.end, u)
            return u
        rates = self.stencil.rates(t, u).reshape(len(u), -1)
        for name in np.array(self.names)[~(np.abs(rates) < 1e280).all(axis=1)]:
            raise RuntimeError(f"The rate of {name} is not finite at t = {t:.6g}. {UNDEFINED}")
        method = choose_method(piece, t, u, None)
        while t < piece.end:
            with closing(method(piece, t, u, h)) as stepper:
                method = self._follow(stepper)
            t, u, h = stepper.t, stepper.u, stepper.h
        return u

    def _follow(self, stepper: Stepper) -> Method:
        """Step until the piece ends or another method should take over; return the method."""
        piece, method = stepper.piece, type(stepper)
        while stepper.t < piece.end and method is type(stepper):
            before, last = stepper.t, stepper.u
            if not stepper.step(min(self.times[self.filled], piece.end)):
                if method is Cosine:
                    return _on_the_stencil(piece, before, last)
                raise self._failure(before, last)
            self.steps += stepper.taken
            if self.steps >= self.watched + 4 or stepper.t == piece.end or method is not Banded:
                self._watch(stepper, before, last)
            self._record(stepper.t, stepper.u)
            if self.steps % _REVIEW < stepper.taken and stepper.t < piece.end:
                h = (stepper.t - before) / stepper.taken
                self.tolerance.listen(self.stencil, stepper.t, stepper.u, h)
                method = choose_method(piece, stepper.t, stepper.u, method)
        return method

    def _record(self, t: float, u: np.ndarray) -> None:
        while self.filled < len(self.times) and self.times[self.filled] <= t:
            self.out[:, self.filled] = u
            self.filled += 1

    def _watch(self, stepper: Stepper, before: float, last: np.ndarray) -> None:
        """Update the tolerance, and stop a run that has gone wrong."""
        tolerance, names = self.tolerance, self.names
        tolerance.follow(stepper.u, self.steps - self.watched)
        self.watched = self.steps
        sizes = tolerance.scale.ravel().tolist()
        if not sum(sizes) < 1e290:
            raise self._failure(before, last)
        if min(sizes) < 1e-280 or self.lost.any():
            self._watch_lost(stepper.t, stepper.u)
        np.maximum(self.peak, tolerance.top.ravel(), out=self.peak)
        for i in self.stencil.rooted:
            if tolerance.bottom.flat[i] < -min(0.01, 10 * tolerance.rtol) * self.peak[i]:
                raise RuntimeError(
                    f"{names[i]} is negative by t = {stepper.t:.6g}, and the equations take its "
                    "root or logarithm. Check that its losses stop when it is empty."
                )
        needed: float = self.steps
        if (work := self.stencil.evaluations - self.checkpoint[1]) > _STALL:
            # A sharp transient may take much work, but a switch that chatters never ends.
            patience = 2 if self.stencil.system.timing.state_switch else 200
            pace = np.float64(stepper.t - self.checkpoint[0]) / work
            needed = max(needed, (self.times[-1] - stepper.t) / (patience * pace))
            self.checkpoint = (stepper.t, self.stencil.evaluations)
        if needed > limits.PDE_STEPS:
            raise self._failure(stepper.t, stepper.u, _SLOW.format(limits.PDE_STEPS))
        self.report((stepper.t - self.times[0]) / (self.times[-1] - self.times[0]))

    def _watch_lost(self, t: float, u: np.ndarray) -> None:
        """A field that underflows is as good as 0, unless it would grow again: estimate that."""
        known = self.lost.any()
        self.lost = (self.tolerance.scale.ravel() < 1e-280) & (self.peak > 1e-200)
        if self.lost.any():
            rate = self.stencil.growth(t, u, self.lost)
            since, before, gain = self.regrowth if known else (t, rate, 0.0)
            self.regrowth = (t, rate, gain + (t - since) * (before + rate) / 2)
            if self.regrowth[2] > 0:
                raise RuntimeError(
                    f"{self.names[int(self.lost.argmax())]} fell below 1e-280 "
                    f"everywhere, too low to follow on a grid, and may be back by t = {t:.6g}. "
                    "End the run earlier, or add a small steady inflow."
                )

    def _failure(self, t: float, u: np.ndarray, cause: str = _STUCK) -> RuntimeError:
        sizes = np.nan_to_num(np.abs(u).reshape(len(u), -1).max(axis=1), nan=0.0)
        largest = self.names[int(sizes.argmax())]
        state = f" The largest field, {largest}, is then {sizes.max():.3g}." if sizes.any() else ""
        return RuntimeError(f"The solver cannot get past t = {t:.6g}.{state} {cause}")
