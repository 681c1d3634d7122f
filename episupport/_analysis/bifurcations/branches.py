"""Branches of equilibria over a range of one parameter, and the bifurcation points on them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import sympy as sp
from scipy.linalg import eig

from episupport import _checks as checks
from episupport._analysis import terms
from episupport._analysis.equilibria.equilibria import roots, spectrum, without_tallies
from episupport._model import Model, System, algebra, codegen, system
from episupport._results import Points
from .continuation import FINE, Family, Path, Sample, coordinates, holds, state
from .results import BifurcationDiagram, BifurcationPoint, Branch

_OFFSET = math.sqrt(2) - 1  # keeps the seeds off round numbers, where models tend to degenerate
_ROUNDS = 4  # of seeding beside the points found so far
_TRIES = 32  # starts of the search for closed loops, and steps from each


def bifurcations(
    model: Model,
    parameter: str,
    interval: Sequence[float],
    total: float | Mapping[str, float] | None = None,
) -> BifurcationDiagram:
    """Follow the non-negative equilibria as one parameter moves, and find where they change.

    Parameters
    ----------
    model : Model
        An autonomous model. Its diffusion is ignored, and its tallies are left out.
    parameter : str
        The name of the parameter to vary.
    interval : (float, float)
        Its lowest and highest values. They may be many decades apart.
    total : float or mapping of str to float, optional
        The size of a closed population, or several totals, as in `equilibria`.

    Returns
    -------
    BifurcationDiagram
        Its ``points`` are the folds, Hopf points and crossings of branches; its ``branches`` hold
        the curves themselves; and ``plot()`` draws both.

    Raises
    ------
    ValueError
        If the parameter or the interval is wrong, or the equilibria form a continuum.
    RuntimeError
        If a branch cannot be followed, as where the equations jump.

    Notes
    -----
    `equilibria` is called at about ten values, and again beside the points found. A search with
    the parameter left free looks for closed loops between those values. Each new equilibrium is
    followed both ways by pseudo-arclength continuation, and a point is reported where an eigenvalue
    crosses the imaginary axis. Values are good to about seven digits, and every branch is checked
    against the equations as they were written. Where a rate that tends to 0 is all that decides
    the size of a population, its branch ends when that rate is about to be lost in rounding.

    This is a numerical search, not a proof. It can miss a small closed loop that lies close to
    another branch, and a point at the very end of the interval. A branch may turn a corner made by
    Min, Max, Abs or Piecewise, but a jump is refused. Cycles are not followed: see `limit_cycle`.

    Examples
    --------
    >>> from episupport import Model
    >>> sis = Model({"I": "beta*(1 - I)*I - gamma*I"}, parameters={"beta": 0.3, "gamma": 0.1})
    >>> bifurcations(sis, "beta", (0.01, 1)).points
    [BifurcationPoint('transcritical', value=0.1, direction='forward')]
    """
    system(model, "bifurcations", time=False)
    parameter = checks.known(parameter, list(model.parameters), "parameter")
    low, high = checks.interval(interval, "interval")
    typical = model.with_parameters(**{parameter: low + _OFFSET * (high - low)})
    engine = without_tallies(system(typical, "bifurcations"), total)
    family = Family(engine, parameter, low, high, total)
    with np.errstate(all="ignore"):
        paths, found = _trace(family)
        branches = [_branch(family, path) for path in paths]
    return BifurcationDiagram(parameter, found, branches, model, (low, high))


def _trace(family: Family) -> tuple[list[Path], list[BifurcationPoint]]:
    """Follow every branch that the seeds lie on, emptiest first, and name the points."""
    paths: list[Path] = []
    seeds, tried = _seeds(family), []
    for attempt in range(_ROUNDS):
        for q in seeds:
            lost = any(s.lost and abs(q) < abs(s.z[-1]) for path in paths for s in path.samples)
            for root in () if lost else roots(family.member(family.value(q))):
                if not holds(family, paths, *coordinates(root.x, q)):
                    paths.append(Path(family, *coordinates(root.x, q)))
        tried += seeds
        paths.sort(key=lambda path: path.face.sum())
        met = [p for path in paths for p in _end_points(family, path, paths)]
        inner = [p for path in paths for p in _inner_points(family, path, paths)]
        found = _distinct(family, inner + met)
        seeds = _more_seeds(family, found, met, tried)
        seeds += _stray_seeds(family, paths) if attempt == 0 else []
        if not seeds:
            break
    return paths, found


def _seeds(family: Family) -> list[float]:
    """Spread values evenly, also by decades if there are many, and put one by each end."""
    low, high = family.ends
    shares = (np.arange(7) + _OFFSET) / 7
    seeds = [family.warp(family.low + s * (family.high - family.low)) for s in shares]
    decades = min(int((high - low) / math.log(10)), 12)
    spread = [low + (i + _OFFSET) / decades * (high - low) for i in range(decades)]
    seeds += [q for q in spread if min(abs(q - other) for other in seeds) > 0.7]
    margin = 1e-5 * _OFFSET * min(high - low, 1)
    beside_ends = [(family.low, low + margin), (family.high, high - margin)]
    return seeds + [q for end, q in beside_ends if end != 0]


def _more_seeds(
    family: Family, found: list[BifurcationPoint], ends: list[BifurcationPoint], tried: list[float]
) -> list[float]:
    """Look for short branches: between two points, and beside a crossing with no second branch."""
    gaps = list(pairwise(family.warp(p.value) for p in found))
    low, high = family.ends
    reach = 1e-3 * min(high - low, 1)
    for point in [p for p in found if p.kind == "transcritical"]:
        if not any(_same(family, point, end) for end in ends):
            q = family.warp(point.value)
            gaps += [(max(q - reach, low), q), (q, min(q + reach, high))]
    empty = [(a, b) for a, b in gaps if b - a > 1e-6 and not any(a < q < b for q in tried)]
    return [a + _OFFSET * (b - a) for a, b in empty]


def _stray_seeds(family: Family, paths: list[Path]) -> list[float]:
    """Return warped values of the parameter that have an equilibrium on none of `paths`.

    With the parameter as one more unknown, Newton's method is drawn to a closed loop from far
    outside the range over which the loop exists.
    """
    full = np.ones(family.fixed.sums.size, bool)
    others = {p.face.tobytes(): p.face for p in paths if p.face.any() and not p.face.all()}
    faces = [full] * max(3, len(others)) + list(others.values())
    sizes = [np.median([state(p.face, s.z).max() for s in p.samples]) for p in paths]
    size = max(sizes, default=0.0) or 1.0
    low, high = family.ends
    random = np.random.default_rng(0)
    seeds: list[float] = []
    for i in range(_TRIES):
        face, share = faces[i % len(faces)], (i + random.random()) / _TRIES
        # Spread the starts both evenly and by decades.
        evenly = family.warp(family.low + share * (family.high - family.low))
        q = evenly if random.random() < 0.5 else low + share * (high - low)
        z = _land(family, face, np.append(np.log(size) + random.uniform(-5, 2, face.sum()), q))
        if z is None or not low < z[-1] < high or any(abs(z[-1] - seed) < 1e-4 for seed in seeds):
            continue
        # Where the parameter stands still there may be a continuum, which `equilibria` refuses.
        if not holds(family, paths, face, z) and abs(family.tangent(face, z, z)[0][-1]) > 1e-3:
            seeds.append(float(z[-1]))
    return seeds


def _land(family: Family, face: np.ndarray, z: np.ndarray) -> np.ndarray | None:
    """Take the shortest Newton steps from `z` until it is an equilibrium; None if it never is."""
    rows, columns = np.flatnonzero(face), np.arange(face.sum())
    low, high = family.ends
    weights = np.ones(len(z))
    kept, _ = terms.reduce(family.fixed.weights, 1.0 * face)
    implied = np.delete(np.arange(len(face)), kept)  # each total makes one equation redundant
    for count in range(_TRIES):
        residual, matrix = family.system(face, z)
        if not (np.isfinite(residual).all() and np.isfinite(matrix).all()):
            return None
        if abs(residual).max() < 1e-10:
            return z
        matrix[rows, columns] -= residual[rows]  # rates per head: emptying a compartment is no cure
        matrix[implied] = 0
        # Vary what the parameter costs, or the steps zigzag along a narrow valley.
        weights[-1] = (1.0, 0.3, 0.1, 0.03)[count % 4]
        step = weights * np.linalg.lstsq(matrix * weights, -residual, rcond=None)[0]
        z = z + step / max(1.0, abs(step).max() / 1.5)
        z[-1] = np.clip(z[-1], low, high)
    return None


def _branch(family: Family, path: Path) -> Branch:
    """Put the bifurcation points among the samples, so that a line changes style exactly there."""
    samples = list(path.samples)
    # An eigenvalue that fades with the parameter keeps its sign, however small beside the rest.
    faint = [s for s in samples if family.faint(s.z[-1]) and (s.eigenvalues.real < 0).all()]
    attracting = {s for s in samples if s.stable}
    attracting.update(faint if attracting.intersection(faint) else ())
    order = sorted(
        path.crossings, key=lambda c: (c.after, math.dist(c.sample.z, samples[c.after].z))
    )
    for crossing in reversed(order):
        samples.insert(crossing.after + 1, replace(crossing.sample))  # a copy is not `attracting`
    states = np.array([state(path.face, s.z) for s in samples])
    stable = np.array([s in attracting for s in samples])
    values = np.array([family.value(s.z[-1]) for s in samples])
    for end, x in path.exits.items():
        states[end], stable[end] = x, False
        values[end] = np.clip(family.value(_tail(path, end)[0]), family.low, family.high)
    for q, limit in zip(family.ends, (family.low, family.high), strict=True):
        values[[abs(s.z[-1] - q) < 1e-12 for s in samples]] = limit
    eigenvalues = np.array([s.eigenvalues for s in samples])
    where = Points(family.at(values), 0.0, states.T)
    return Branch(values, eigenvalues, stable, family.name, _where=where)


def _point(family: Family, kind: str, x: np.ndarray, value: float, **more: Any) -> BifurcationPoint:
    named = dict(zip(family.model.compartments, x.tolist(), strict=True))
    return BifurcationPoint(kind, value, named, **more, _where=Points(family.at(value), 0.0, x))


def _inner_points(family: Family, path: Path, paths: list[Path]) -> list[BifurcationPoint]:
    """Name each crossing of the imaginary axis on `path` by the eigenvalue that makes it."""
    points = []
    for i, sample, eigenvalue, turns, changes in path.crossings:
        x, value = state(path.face, sample.z), family.value(sample.z[-1])
        engine = family.at(value)
        near, nearer = engine.jacobian(0.0, np.maximum(x[:, None], [1e-40, 1e-80]))
        if not np.allclose(near, nearer, rtol=1e-3, atol=1e-6 * abs(near).max() + 1e-15):
            raise RuntimeError(
                f"Stability changes near {family.name} = {value:.3g}, where a rate has no slope at "
                "an empty compartment. Choose a range that avoids that value."
            )
        corner = family.has_corners and abs(eigenvalue.real) > 1e-6 * sample.size
        spirals = all(s.eigenvalues.imag.any() for s in path.samples[i : i + 2])
        # Where two real eigenvalues vanish together, another branch passes through the fold.
        alone = sum(abs(other.sample.z - sample.z).max() < 1e-6 for other in path.crossings) == 1
        more: dict[str, Any] = {}
        if corner and eigenvalue.imag and not turns:
            raise RuntimeError(
                f"Stability changes at {family.name} = {value:.6g}, where Min, Max, Abs or "
                "Piecewise makes the eigenvalues jump. That is no Hopf point: smooth the switch, "
                "or study each side by itself."
            )
        if spirals and abs(eigenvalue.imag) > 1e-7 * sample.size and not corner:
            frequency = abs(eigenvalue.imag)
            coefficient = _lyapunov(engine, family.fixed.weights, x, frequency)
            kind, more = "hopf", {"frequency": frequency, "lyapunov": coefficient}
        elif turns and (alone or corner):
            kind = "fold"
        else:
            kind, more = "transcritical", {"direction": _inner_direction(path.face, sample, paths)}
        points.append(_point(family, kind, x, value, changes_stability=changes, **more))
    return points


def _inner_direction(face: np.ndarray, point: Sample, paths: list[Path]) -> str | None:
    """The direction of a crossing of two branches that occupy the same compartments."""
    same = [path.samples for path in paths if (path.face == face).all()]
    groups = [[s for s in samples if abs(s.z - point.z).max() < 5 * FINE] for samples in same]
    groups = [group for group in groups if group]
    if len(groups) > 1 and any(g[0].tangent[-1] * g[-1].tangent[-1] < 0 for g in groups):
        return "pitchfork"
    if len(groups) != 2:
        return None
    a, b = (max(group, key=lambda s: s.z[-1]) for group in groups)
    gap = a.tangent / a.tangent[-1] - b.tangent / b.tangent[-1]
    higher = gap[np.argmax(abs(gap))] > 0
    return "forward" if higher == (a.signs.sum() < b.signs.sum()) else "backward"


def _tail(path: Path, end: int) -> tuple[float, Sample, Sample]:
    """The parameter at an exit, extrapolated to where its slope vanishes, and the last samples."""
    last, inner = path.samples[end], path.samples[-2 if end else 1]
    (q, slope), (before, steeper) = ((s.z[-1], s.tangent[-1]) for s in (last, inner))
    found = q - slope * (before - q) / (steeper - slope)
    return 0.0 if abs(found) < 1e-3 * abs(q) else float(found), last, inner


def _end_points(family: Family, path: Path, paths: list[Path]) -> list[BifurcationPoint]:
    """List the ends of `path` that lie on another branch, or are folds on the boundary."""
    found = []
    low, high = family.ends
    for end, x in path.exits.items():
        q, last, inner = _tail(path, end)
        if not low + 1e-5 < q < high - 1e-5:
            continue
        face, z = coordinates(x, q)
        # At a fold or a pitchfork the parameter settles as the square of what vanishes, or faster.
        shrinking = (last.z - inner.z)[:-1][~face[path.face]].max(initial=-np.inf)
        order = np.log(last.tangent[-1] / inner.tangent[-1]) / shrinking
        others = np.delete(last.signs, np.argmin(abs(last.eigenvalues)))
        more: dict[str, Any] = {"changes_stability": bool((others < 0).all())}
        if holds(family, [other for other in paths if other is not path], face, z):
            side = np.sign(inner.z[-1] - last.z[-1])
            way = "forward" if _invades(family, path.face & ~face, face, z, side) else "backward"
            more["direction"] = "pitchfork" if order > 1.9 else way
            found.append(_point(family, "transcritical", x, family.value(q), **more))
        elif abs(order - 2) < 0.1 and np.isfinite(family.system(face, z)[1]).all():
            found.append(_point(family, "fold", x, family.value(q), **more))
    return found


def _invades(family: Family, new: np.ndarray, face: np.ndarray, z: np.ndarray, side: float) -> bool:
    """Whether the `new` compartments grow from nothing, just to one `side` of a crossing."""
    upwards = np.eye(len(z))[-1]
    guess = z + 1e-5 * side * upwards
    beside = family.correct(face, guess, upwards)
    x = state(face, guess if beside is None else beside)
    matrix = family.at(family.value(guess[-1])).jacobian(0.0, x)[np.ix_(new, new)]
    return bool((spectrum(matrix).real > 0).any())


def _same(family: Family, a: BifurcationPoint, b: BifurcationPoint) -> bool:
    """Whether two points are one."""
    return (
        abs(family.warp(a.value) - family.warp(b.value)) < 5e-7
        and np.allclose(list(a.state.values()), list(b.state.values()), rtol=1e-4, atol=0)
        and math.isclose(a.frequency or 0, b.frequency or 0, rel_tol=1e-4)
    )


def _distinct(family: Family, found: list[BifurcationPoint]) -> list[BifurcationPoint]:
    """Make one of each point that several eigenvalues, or several branches, share."""
    points: list[BifurcationPoint] = []
    for point in sorted(found, key=lambda p: p.kind != "transcritical"):
        if not any(_same(family, point, other) for other in points):
            copies = [other for other in found if _same(family, point, other)]
            way = min((p.direction for p in copies if p.direction), default=None)  # backward wins
            changes = any(p.changes_stability for p in copies)
            points.append(replace(point, direction=way, changes_stability=changes))
    return sorted(points, key=lambda p: p.value)


def _lyapunov(engine: System, weights: np.ndarray, x: np.ndarray, frequency: float) -> float | None:
    """The first Lyapunov coefficient, for an eigenvector of length 1; None if it is undefined."""
    kept, lift = terms.reduce(weights, x)
    at = 0.0, np.maximum(x, 1e-60)  # a power of an empty compartment may have no slope at 0
    matrix = engine.jacobian(*at)[kept] @ lift
    eigenvalues, left, right = eig(matrix, left=True)
    if np.sum(abs(eigenvalues.real) < 1e-7 * frequency) > 2 and any(
        np.sum(abs(eigenvalues - 1j * k * frequency) < 1e-6 * frequency) > (k == 1)
        for k in range(3)
    ):
        return None  # a repeated or resonant pair: the flow does not reduce to one plane
    critical = int(abs(eigenvalues - 1j * frequency).argmin())
    q = right[:, critical] / np.linalg.norm(lift @ right[:, critical])
    p = left[:, critical] / np.vdot(q, left[:, critical])
    compiled = engine.derived(_derivatives)

    def along(*directions: np.ndarray) -> np.ndarray:
        three = np.concatenate([lift @ v for v in (*directions, q)[:3]])
        both = np.array(compiled(*at, np.array(engine.p), extra=three), dtype=complex)
        return both.reshape(2, -1)[len(directions) - 2, kept]

    bar = q.conj()
    mean = np.linalg.solve(matrix, along(q, bar))
    harmonic = np.linalg.solve(2j * frequency * np.eye(len(q)) - matrix, along(q, q))
    parts = np.array([along(q, q, bar), -2 * along(q, mean), along(bar, harmonic)]) @ p.conj()
    total = parts.sum().real
    if not np.isfinite(total):
        return None
    return 0.0 if abs(total) < 1e-10 * abs(parts).sum() else float(total / (2 * frequency))


def _derivatives(engine: System) -> codegen.Compiled:
    """Compile the second and third derivatives of the equations along three directions in turn.

    There are 2n of these, where the full tensors would have n**4 entries.
    """
    directions = [{s: sp.Dummy(real=True) for s in engine.equations.state} for _ in range(3)]
    orders = [list(engine.model.rhs)]
    for direction in directions:
        rows = algebra.gradients(orders[-1], direction)
        orders.append([sp.Add(*(d * direction[s] for s, d in row.items())) for row in rows])
    components = [v for direction in directions for v in direction.values()]
    return engine.equations.compile(orders[2] + orders[3], extra=components)
