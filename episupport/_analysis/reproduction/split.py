"""The infected compartments' equations as F - V: new infections, less every other change.

A flow goes to F or to V whole. An equation is multiplied out, so that its spelling does not
matter, and each term is judged by what the other equations gain and lose with it. The gains that
infect are found first; then the terms that belong with them, such as -b*e*M*S*I with b*S*I.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from episupport import _checks as checks
from episupport._analysis import terms
from episupport._model import System

_REMEDY = 'Name the new infections, as in Model(..., new_infections={"I": "beta*S*I"}).'
_ROUNDING = 1e-14


class Kind(Enum):
    NEW = auto()  # to F
    OTHER = auto()  # to V
    UNSOURCED = auto()  # a gain by contact that no other compartment pays for
    UNDECIDED = auto()
    ELIMINATED = auto()  # an infection, if the susceptibles were eliminated


@dataclass(frozen=True, eq=False)  # two flows may be alike
class Piece:
    """One end of a flow, or one summand of an equation, as it was written."""

    row: int
    rate: sp.Expr
    source: str | None  # of a flow between compartments, or to the outside


@dataclass(frozen=True, eq=False)
class Term:
    """A product of constants and factors, in a piece that has been multiplied out."""

    row: int
    piece: Piece
    written: tuple[sp.Expr, ...]
    factors: frozenset[int]  # their numbers in `Terms.factors`
    parameters: frozenset[sp.Symbol]
    sick: frozenset[int]  # the infected compartments that it grows with
    well: frozenset[int]  # ... and the others
    size: float
    gain: bool

    def extends(self, base: "Term") -> bool:
        """Whether it is `base` times something, to judge by the constants."""
        if base.parameters:
            return base.parameters <= self.parameters
        return self.piece is base.piece and self.size == base.size


class Sorting:
    """The `kinds` of the infected equations' terms, at a state and the model's own values."""

    def __init__(self, system: System, x: np.ndarray, times: np.ndarray) -> None:
        model = system.model
        self.infected = {model.compartments.index(name) for name in model.infected}
        self.pieces, self.expanded = system.derived(_expanded)
        self.terms = list(self._read(system, x, times))
        self.alike: dict[frozenset[int], list[Term]] = defaultdict(list)
        self.route: dict[tuple[int, frozenset[int]], list[Term]] = defaultdict(list)
        for term in self.terms:
            self.alike[term.factors].append(term)
            self.route[term.row, term.sick].append(term)
        ours = [term for term in self.terms if term.row in self.infected]
        self.kinds = self._by_flows(ours, model.infected)
        self.open = [term for term in ours if self.kinds[term] is None]
        self.kinds |= {term: self._by_itself(term) for term in self.open}
        self._admit_gains()
        self.kinds |= {term: self._by_its_infection(term) for term in self._left()}
        self.kinds |= {term: Kind.NEW for term in self._left() if self._diverted(term)}

    def rates(self, *kinds: Kind) -> tuple[sp.Expr, ...]:
        """For each compartment, the sum of its terms of these kinds."""
        grouped: dict[Piece, list[Term]] = defaultdict(list)
        for term in self.kinds:
            grouped[term.piece].append(term)
        rows: list[list[sp.Expr]] = [[] for _ in self.expanded.symbols]
        for piece, every in grouped.items():
            chosen = [term for term in every if self.kinds[term] in kinds]
            parts = (sp.expand_func(sp.Mul(*term.written)) for term in chosen)  # undoes expm1
            rows[piece.row] += [piece.rate] if len(chosen) == len(every) else parts
        return tuple(sp.Add(*row) for row in rows)

    # The rules, in the order in which they are applied.

    def _by_flows(self, ours: list[Term], infected: tuple[str, ...]) -> dict[Term, Kind | None]:
        """A flow from the uninfected infects, and one from the infected does not.

        With no flow of the first sort, one of the second may infect, as a virion does a cell: then
        only the end at which it leaves its own compartment is settled.
        """
        sources = {term: term.piece.source for term in ours if term.piece.source}
        new = [term for term, source in sources.items() if source not in infected]
        leaving = [t for t in sources if sources[t] == self.expanded.symbols[t.row].name]
        other = dict.fromkeys(sources if new else leaving, Kind.OTHER)
        return dict.fromkeys(ours) | other | dict.fromkeys(new, Kind.NEW)

    def _by_itself(self, term: Term) -> Kind:
        """An infection is a gain by contact, at the cost of the uninfected who take part."""
        if not (term.gain and term.sick):
            return Kind.OTHER
        if not term.well:
            return Kind.ELIMINATED if self._limits_itself(term) else Kind.OTHER
        if self._is_transfer(term):
            return Kind.OTHER
        if self._drains(term) and not self._is_surplus(term):
            return Kind.NEW
        eases = term.row in term.sick and any(self._opposites(term))  # as in (g - c*M)*I
        return Kind.OTHER if eases or any(map(term.extends, self._plain(term))) else Kind.UNSOURCED

    def _admit_gains(self) -> None:
        """Settle the gains that nobody pays for; with no infection at all, any gain may be one."""
        balanced = Kind.NEW in self.kinds.values()
        gains = [term for term in self.open if term.gain and term.sick and term.well]
        unsourced = [term for term in gains if self.kinds[term] is Kind.UNSOURCED]
        alone = [t for t in unsourced if all(t.piece is not p.piece for p in self._plain(t))]
        for term in unsourced:  # beside a removal, it may as well be a slower removal
            suspect = balanced or (alone and term not in alone)
            self.kinds[term] = Kind.UNDECIDED if suspect and term.row in term.sick else Kind.NEW
        if not {Kind.NEW, Kind.ELIMINATED} & {*self.kinds.values()}:
            self.kinds |= dict.fromkeys(gains, Kind.NEW)

    def _by_its_infection(self, term: Term) -> Kind | None:
        """A term that only scales an infection, as in b*(1 - e*M)*S*I, is part of it."""
        route = [other for other in self.route[term.row, term.sick] if other.piece.source is None]
        infections = [other for other in route if self.kinds[other] in (Kind.NEW, Kind.ELIMINATED)]
        for infection in infections if term.well else ():
            # A removal may merely share a parameter with the infection, as b*Y*Z does with b*X*Y.
            paid = any(other.row in infection.well for other in self._opposites(term))
            apart = self._drains(infection) and not (paid or infection.well <= term.well)
            if term.extends(infection) and not apart:
                return self.kinds[infection]
        shared = [other for other in infections if other.well and other.well <= term.well]
        if term.gain or not shared or self._is_crowding(term):
            return self.kinds[term]
        returned = self._drains(term) and not any(map(term.extends, self._plain(term)))
        if returned or not all(self._drains(other) and other.parameters for other in shared):
            return Kind.NEW
        return Kind.UNDECIDED  # a death that grows with S, or a share of the cases that is lost

    def _diverted(self, term: Term) -> bool:
        """A share of the new cases that is sent elsewhere, into quarantine say, is new there."""
        return term.gain and any(self.kinds.get(t) is Kind.NEW for t in self._opposites(term))

    # What the rules ask.

    def _left(self) -> list[Term]:
        return [t for t in self.open if self.kinds[t] in (Kind.OTHER, Kind.UNDECIDED)]

    def _plain(self, term: Term) -> list[Term]:
        """The terms of its equation and route that hold no uninfected compartment."""
        return [other for other in self.route[term.row, term.sick] if not other.well]

    def _opposites(self, term: Term) -> Iterator[Term]:
        """What may be the other end of the term's flow."""
        for other in self.alike[term.factors]:
            named = term.parameters and other.parameters
            related = not named or term.parameters & other.parameters
            if other.gain != term.gain and other.row != term.row and related:
                yield other

    def _drains(self, term: Term) -> bool:
        """Whether its uninfected pay for it, or travellers do on their way to another patch."""
        healthy = [other for other in self._opposites(term) if other.row not in self.infected]
        return any(o.row in term.well or term.gain and not self._plain(o) for o in healthy)

    def _is_surplus(self, term: Term) -> bool:
        """Whether it is written into a removal, and other gains take all that the healthy lose."""
        lost = sum(other.size for other in self._opposites(term) if other.row in term.well)
        beside = [t for t in self.alike[term.factors] if t.row == term.row and t.gain]
        taken = sum(other.size for other in beside if other.piece is not term.piece)
        return taken >= lost * (1 - 1e-12) and any(p.piece is term.piece for p in self._plain(term))

    def _is_transfer(self, term: Term) -> bool:
        lost = sum(other.size for other in self._opposites(term) if other.row in term.sick)
        return lost >= term.size * (1 - 1e-12)

    def _squares(self, row: int) -> list[Term]:
        """The losses in the square of a compartment, in its own equation."""
        square = self.expanded.symbols[row] ** 2
        return [t for t in self.route[row, frozenset([row])] if square in t.written and not t.gain]

    def _is_crowding(self, term: Term) -> bool:
        """Whether it is the -k*S*I of deaths -k*(S + I)*I, which must not offset b*S*I."""
        same = (term.parameters, term.size)
        return any((other.parameters, other.size) == same for other in self._squares(term.row))

    def _limits_itself(self, term: Term) -> bool:
        """Whether a gain from nowhere is the first term of b*(1 - I)*J, or of b*(1 - I)*I.

        The second is growth, and no infection, if the healthy are born at the rate b too, or if I
        is a reservoir: fed by another infected compartment, and by no contact.
        """
        if term.row not in term.sick:
            limits = [t for t in self.alike[term.factors | {term.row}] if t.row == term.row]
            if self._is_transfer(term):  # which may be slowed, or merely stand beside deaths
                limits = [t for t in limits if t.extends(term) and not any(self._opposites(t))]
            return any(not limit.gain for limit in limits)
        gains = [other for other in self.terms if other.gain]
        fed = {bool(t.well) for t in gains if t.row == term.row and (t.well or t.sick - {t.row})}
        births = (t for t in gains if t.row not in self.infected and t.factors == {t.row})
        if fed == {False} or any(term.parameters & birth.parameters for birth in births):
            return False
        rates = [square.parameters for square in self._squares(term.row)]
        return any(not term.parameters or term.parameters & rate for rate in rates)

    def _read(self, system: System, x: np.ndarray, times: np.ndarray) -> Iterator[Term]:
        expanded, parameters = self.expanded, set(system.equations.constants)
        # Neither a parameter nor a compartment that happens to be 0 may hide a term's sign.
        system, constants = system.at(value or 1e-9 for value in system.p), expanded.constants
        values = system.equations.values(constants, system.p, times, x).mean(axis=1)
        rising = _rising(expanded, system, x, sorted(self.infected))
        amount = {c: float(v) or 1e-9 for c, v in zip(constants, values, strict=True)}
        named = {constant: constant.free_symbols & parameters for constant in constants}
        for k, (row, index) in enumerate(zip(expanded.rows, expanded.index, strict=True)):
            places = frozenset(index.tolist()) - {expanded.size}
            factors = [expanded.factors[j] for j in places]
            below = [f for f in factors if f.is_Pow and f.exp.is_negative]
            above = _union(expanded.held(f) for f in factors if f not in below)
            sick = above & self.infected or _union(map(expanded.held, factors)) & self.infected
            for part in expanded.parts[k]:
                value = float(np.prod([amount[constant] for constant in part]))
                piece, written, well = self.pieces[row], (*part, *factors), above - self.infected
                names, gain = _union(named[constant] for constant in part), (value > 0) == rising[k]
                yield Term(piece.row, piece, written, places, names, sick, well, abs(value), gain)


def _expanded(system: System) -> tuple[list[Piece], terms.Terms]:
    model = system.model
    row = {name: i for i, name in enumerate(model.compartments)}
    pieces = [
        Piece(row[end], sign * rate, source)
        for source, target, rate in model.flows
        for end, sign in ((source, -1), (target, 1))
        if end is not None
    ]
    for i, rate in enumerate(() if model.flows else model.rhs):
        pieces += [Piece(i, part, None) for part in sp.Add.make_args(rate)]
    return pieces, terms.Terms(system, [piece.rate for piece in pieces])


def _rising(expanded: terms.Terms, system: System, x: np.ndarray, sick: list[int]) -> list[bool]:
    """Whether each product of factors grows with the infected. In S*(1 - q**I), S*q**I falls."""
    near, count = np.where(x == 0, 1e-10, x), len(expanded.index)
    near[sick] = 1e-30
    each = terms.Sums(expanded, system, count, np.arange(count), expanded.index, np.ones(count))
    return (~(each.jacobian(near)[0][:, sick].sum(axis=1) < 0)).tolist()


def _union(sets: Iterable[Iterable]) -> frozenset:
    return frozenset().union(*sets)


class Split(NamedTuple):
    """Each compartment's rate of `new` infections, and the `rest` of its equation.

    They are chosen once, so that F and V then vary smoothly with the state and the values.
    """

    infected: list[int]
    new: tuple[sp.Expr, ...]
    rest: tuple[sp.Expr, ...]

    def slopes(self, system: System, t: Any, x: np.ndarray, rates: tuple) -> np.ndarray:
        """The derivatives of some rates of the infected compartments by those compartments."""
        return terms.jacobian(system, t, x, rates)[..., self.infected, :][..., self.infected]

    def matrices(self, system: System, t: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F and V in numbers, with a leading axis if there are several times."""
        return self.slopes(system, t, x, self.new), 0.0 - self.slopes(system, t, x, self.rest)


def choose(system: System, t: np.ndarray, x: np.ndarray) -> Split:
    """Take the new infections that the model names, or else those that its equations show."""
    model, sorting = system.model, Sorting(system, x.mean(axis=1), t)
    infected = [model.compartments.index(name) for name in model.infected]
    if model.new_infections:
        new = tuple(model.new_infections.get(name, sp.S.Zero) for name in model.compartments)
        rest = tuple(model.rhs[i] - new[i] if i in infected else sp.S.Zero for i in range(len(new)))
        split = Split(infected, new, rest)
        shown = split.slopes(system, t, x, sorting.rates(Kind.NEW, Kind.ELIMINATED))
        for *_, i, j in np.argwhere(shown > split.slopes(system, t, x, new) * (1 + 1e-9))[:1]:
            warnings.warn(
                f"The equations show infections of {model.infected[i]} by {model.infected[j]} that "
                "new_infections leaves out, so they count in V. That keeps the threshold, but "
                "changes R0. Unless you mean it, add them to new_infections.",
                stacklevel=5,
            )
        return split
    kinds = set(sorting.kinds.values())
    if Kind.NEW not in kinds or Kind.ELIMINATED in kinds:
        raise ValueError(
            "The equations do not show which terms are new infections: those are gains that "
            "hold both an infected and an uninfected compartment, which fails if infected= is "
            f"wrong or the susceptibles were eliminated, as in beta*(1 - I)*I. {_REMEDY}"
        )
    split = Split(infected, sorting.rates(Kind.NEW), sorting.rates(Kind.OTHER, Kind.UNDECIDED))
    if Kind.UNDECIDED in kinds:
        doubtful = sorting.rates(Kind.UNDECIDED)
        for *_, i, _j in np.argwhere(split.slopes(system, t, x, doubtful))[:1]:
            raise ValueError(
                f"The equations do not show whether {checks.brief(doubtful[infected[i]])}, in that "
                f"for {model.infected[i]}, changes the rate of infection or the rate of removal, "
                f"and R0 depends on which. {_REMEDY}"
                + ("" if model.flows else " Or build the model with Model.from_flows.")
            )
    return split


def check(names: tuple[str, ...], f: np.ndarray, v: np.ndarray) -> None:
    """Require what makes R0 a threshold: F >= 0 at each time, and V a non-singular M-matrix."""
    if not np.isfinite(f + v).all():
        raise ValueError(
            "A rate has no finite slope at the disease-free state, as with an incidence in "
            "sqrt(I), so R0 is not defined. Use equilibria or simulate instead."
        )
    noise = _ROUNDING * (abs(f) + abs(v)).max(axis=-2, keepdims=True)
    for *_, i, j in np.argwhere(f < -noise):
        raise ValueError(
            f"The new infections in {names[i]} fall as {names[j]} grows, so they are no "
            f"infections. Check the signs. {_REMEDY}"
        )
    for *_, i, j in np.argwhere(v * (1 - np.eye(len(names))) > noise):
        raise ValueError(
            f"Apart from its new infections, {names[i]} loses members in proportion to {names[j]}, "
            "even when empty. Check the signs, and that new_infections matches the equations."
        )
    mean, size = v.mean(axis=0), np.diag((abs(f) + abs(v)).mean(axis=0))
    for block in terms.blocks(mean):
        slowest = np.linalg.eigvals(mean[np.ix_(block, block)]).real.min()
        if slowest <= _ROUNDING * size[block].max():
            raise ValueError(
                f"Even without new infections, {checks.listing(names[k] for k in block)} would "
                "never empty, so R0 is not finite. Give them a way out (recovery or death), or "
                f"leave a mere count of cases out of infected=. Or else: {_REMEDY}"
            )


def radius(f: np.ndarray, v: np.ndarray) -> float:
    """The spectral radius of F V⁻¹."""
    entered = np.flatnonzero(f.any(axis=1))
    k = np.linalg.solve(v.T, f[entered].T).T[:, entered]
    return float(abs(np.linalg.eigvals(k)).max()) if len(entered) else 0.0
