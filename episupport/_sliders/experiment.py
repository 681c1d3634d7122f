"""A model with its sliders and read-outs: what `explore` solves, in Python and on the page.

A read-out says what it is; static/readings.js applies the same rules on a page.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import sympy as sp

from episupport import _checks as checks
from episupport._model import Model, system
from episupport._solvers.ode.simulate import simulate
from episupport._solvers.pde.grid import Grid
from . import labels, page
from .explorer import Explorer, Film
from .slider import Control, Stops, control, sliders_in

_STEPS = 200
_UNITS = ("hour", "day", "week", "month", "year")
_STEADY = 1e-5  # the relative change of a settled quantity over the second half of a run
_GONE = 1e-6  # of its greatest size: below this, a quantity that is not rising has died out
_SWINGS = 60  # so many undamped swings in half a run will not end soon
_NOTHING = 1e-250

#: A read-out's text, and a remark for its label, such as "day 400".
Reading = tuple[str, str]
#: Makes a reading from its kind and its column; for a limit, also the columns that must settle.
Reader = Callable[[str, list[int]], Reading]


class Experiment:
    """The checked arguments of `explore` that do not depend on what is drawn."""

    def __init__(self, model: Model, initial: Any, times: Any, sliders: Any, grid: Any) -> None:
        if not isinstance(grid, Grid | None):
            raise ValueError(f"grid must be a Grid, not {checks.brief(grid)}.")
        self.model, self.axes = model, len(grid.cells) if grid else 0
        self.system = system(model, "explore without a grid", space=self.axes > 0)
        self.state = self.system.state(initial, "initial", self.axes)
        self.start, self.end = checks.times(times)[[0, -1]].tolist()
        self.controls = [self._control(n, slider) for n, slider in sliders_in(sliders).items()]
        self.opening = tuple(c.start for c in self.controls)
        slid = {c.name: 0 for c in self.controls if c.name in self.model.compartments}
        self.state = self.system.state({**self.state.given, **slid}, "initial", self.axes)
        self.columns: dict[str, Any] = {}
        self.measures: dict[str, tuple[str, list[int]]] = {}
        self.formulas: list[Any] = []
        unit = (self.model.time_unit or "").removesuffix("s")
        self.clock = f"{unit} " if unit in _UNITS else "t = "
        self.time_label = f"time ({model.time_unit})" if unit else "time"
        # How many times the window a limit is followed. Rates that vary may switch after a lull.
        self.reaches = [16, 64] if self.system.uses("t") else [4**k for k in range(7)]

    def moment(self, t: float) -> str:
        return self.clock + labels.number(t)

    def _control(self, name: str, slider: Any) -> Control:
        model = self.model
        checks.known(name, [*model.parameters, *model.compartments, "t"], "slider")
        if any(isinstance(choice, str) for choice in slider.choices or ()):
            raise ValueError(f"The choices for {name} must be numbers, not texts.")
        if name in model.parameters:
            return control(name, labels.name(name), slider, model.parameters[name], _STEPS)
        if name == "t":
            found = control(name, "end time", slider, self.end, _STEPS)
            if min(found.values) <= self.start:
                raise ValueError(f"The slider on t must stay after the start, {self.start:g}.")
            return found
        i = model.compartments.index(name)
        own = self.state.formulas.get(i, self.state.numbers[i])
        if getattr(own, "free_symbols", None) or np.ptp(np.array(own, dtype=float)):
            raise ValueError(
                f"The initial value of {name} is not one number, so it cannot slide. "
                "Make it one, or write it as a formula that holds a parameter, and slide that."
            )
        label = f"{labels.name(name)}({labels.number(self.start)})"
        return control(name, label, slider, float(np.ravel(own)[0]), _STEPS)

    def column(self, given: Any, what: str) -> int:
        """The index of a name or a formula among the quantities that a run must supply."""
        text = str(given)
        if text.isidentifier():
            checks.known(text, [*self.model.symbols, *self.model.definitions], f"name in {what}")
        self.columns[text] = self.system.expression(given)
        return list(self.columns).index(text)

    def read(self, readouts: Mapping[str, Any] | None, kinds: Sequence[str]) -> None:
        """Check the read-outs: each is a formula, or one of `kinds` of a column."""
        for label, given in checks.mapping(readouts or {}, "readouts").items():
            if not isinstance(given, tuple | list):
                self.measures[label] = "formula", [len(self.formulas)]
                self.formulas.append(self.model.expression(given))
                continue
            if len(given) != 2:
                raise ValueError(f'The read-out {label!r} must be a pair such as ("peak", "I").')
            kind = checks.known(given[0], kinds, "kind of read-out")
            needed = [given[1], *(self._upstream(given[1]) if kind == "limit" else ())]
            self.measures[label] = kind, [self.column(n, "readouts") for n in needed]

    def _upstream(self, formula: Any) -> list[str]:
        """The compartments that can change a formula, however indirectly."""
        rates = dict(zip(self.system.equations.state, self.model.rhs, strict=True))
        found = sorted(self.model.expression(formula).free_symbols & set(rates), key=str)
        for symbol in found:  # which grows as it is read
            found += sorted(rates[symbol].free_symbols & set(rates) - set(found), key=str)
        return [symbol.name for symbol in found]

    def readings(self, run: Any, read: Reader) -> list[tuple[str, str]]:
        """The read-outs of one run, under their whole labels. A formula is read at its start."""
        formulas, p = tuple(self.formulas), run.model.parameters.values()
        state = [0 if self.axes else run[name][0] for name in self.model.compartments]
        values = self.system.equations.values(formulas, p, self.start, state)  # may be infinite
        found = []
        for label, (kind, columns) in self.measures.items():
            reading = (labels.number(values[columns[0]]), "") if kind == "formula" else None
            text, remark = reading or read(kind, columns)
            found.append((f"{label} ({remark})" if remark else label, text))
        return found

    def extreme(self, kind: str, best: Sequence[float], last: Sequence[float]) -> Reading:
        """Read a peak or a minimum from its (time, value), unless the last point is as good."""
        remark, word = "", "lowest" if kind == "min" else "highest"
        if abs(best[1] - last[1]) <= 1e-6 * abs(best[1]) + _NOTHING:
            best, remark = last, f"{word} so far, {self.moment(last[0])}"
        return labels.number(best[0] if kind == "peak_time" else best[1]), remark

    def limit(self, stops: Stops, formulas: Sequence[Any]) -> Reading:
        """Read where the first formula ends up, from ever longer runs, once all have settled."""
        model, initial, end = self.setting(stops)
        span, greatest = end - self.start, 0.0
        for reach in self.reaches:
            times = np.linspace(self.start, self.start + reach * span, 801)
            try:
                run = simulate(model, initial, times)
                rows = np.array([run[formula] for formula in formulas])
            except (RuntimeError, ValueError):
                break
            end, greatest = times[-1], np.maximum(greatest, np.abs(rows).max(axis=1))
            tail = rows[:, 400:]
            spread, size = np.ptp(tail, axis=1), np.abs(tail)
            early, late = size[:, :200].max(axis=1), size[:, 200:].max(axis=1)
            steady = (spread <= _STEADY * size[:, -1]) & (size[:, -1] > _NOTHING)
            gone = (early <= _GONE * greatest) & (late <= early + _NOTHING)
            if (steady | gone).all():
                return labels.number(tail[0, -1] if steady[0] else 0), ""
            if (np.abs(np.diff(tail)).sum(axis=1) > _SWINGS * spread)[~(steady | gone)].any():
                break
        return "not settled", f"by {self.moment(end)}"

    def setting(self, stops: Stops) -> tuple[Model, dict[str, Any], float]:
        """The model, the initial state and the end time at these stops."""
        values = {c.name: float(c.values[k]) for c, k in zip(self.controls, stops, strict=True)}
        parameters = {n: v for n, v in values.items() if n in self.model.parameters}
        initial = {n: values.get(n, given) for n, given in self.state.given.items()}
        return self.model.with_parameters(**parameters), initial, values.get("t", self.end)

    def trials(self, solve: Callable[[Stops], Any], thorough: bool = False) -> list[Any]:
        """Solve at the opening setting and each slider's ends; if thorough, at more between.

        A failure says where the sliders were.
        """
        opening, lasts = self.opening, [len(c.values) - 1 for c in self.controls]
        shares = (0, 0.25, 0.5, 0.75, 1) if thorough else (0, 1)
        found = [opening]
        for k, last in enumerate(lasts):
            found += [(*opening[:k], round(share * last), *opening[k + 1 :]) for share in shares]
        if thorough and len(lasts) <= 4:
            found += product(*((0, last) for last in lasts))
        results = []
        for stops in dict.fromkeys(found):
            try:
                results.append(solve(stops))
            except (RuntimeError, ValueError) as error:
                pairs = zip(self.controls, stops, strict=True)
                where = ", ".join(f"{c.name} = {c.values[k]:g}" for c, k in pairs)
                error.add_note(f"The sliders were at {where}. Keep their ranges clear of this.")
                raise
        return results

    def explorer(self, frames: Film, own: dict[str, Any]) -> Explorer:
        """The figure, with its equations as code, and as text so that a page can be checked.

        `own` is the part of its `spec` that depends on the kind of figure.
        """
        equations, codes = self.system.equations, self.system.equations.codes
        # A compartment that is given in numbers stands as it is.
        initial = [self.state.formulas.get(i, y) for i, y in enumerate(equations.state)]
        diffusion = list(self.model.diffusion) if self.axes else []
        kernels = {"rates": equations.rhs, "shown": list(self.columns.values()), "initial": initial}
        kernels |= {"formulas": self.formulas, "diffusion": diffusion}
        kernels["flows"] = [rate for *_, rate in equations.flows if "flows" in own]
        renamed = {symbol: sp.Symbol(code, real=True) for symbol, code in codes.items()}
        spec = {
            "start": self.start,
            "end": self.end,
            "parameters": self.system.p,
            "initial": [page.pack(np.ravel(v)) if np.ndim(v) else v for v in self.state.numbers],
            "targets": [codes[self.model.symbols[c.name]] for c in self.controls],
            "columns": list(self.columns),
            "readouts": list(self.measures),
            "measures": [{"kind": kind, "columns": ks} for kind, ks in self.measures.values()],
            "clock": self.clock,
            "reaches": self.reaches,
            "equations": {k: [str(e.xreplace(renamed)) for e in v] for k, v in kernels.items()},
        }
        code = page.program(self.system, kernels, self.axes > 0)
        return Explorer(self.controls, frames, spec | own, code)
