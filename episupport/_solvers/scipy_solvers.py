"""scipy's solvers, with failure as an exception, and safe to call from threads again and again.

Everything that depends on scipy's version, or reaches inside it, is here.
"""

import math
import threading
from collections.abc import Callable, Generator
from contextlib import closing, nullcontext
from dataclasses import dataclass
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np
import scipy.integrate
from scipy.linalg.lapack import dgetrf

from episupport import limits

_VERSION = tuple(int(part) for part in scipy.__version__.split(".")[:2])
#: Whether scipy wants spare rows under a banded Jacobian given to `Lsoda`.
PADDED = _VERSION < (1, 16)
#: Hold this for a whole run. Before scipy 1.17, LSODA keeps its state in global variables.
TURN = threading.RLock() if _VERSION < (1, 17) else nullcontext()
#: The solvers refuse a relative tolerance below 100 rounding errors.
FINEST = 2.5e-14
#: `field(y, s)`, of the unknowns as contiguous floats and the time. It may reuse its last array.
Field = Callable[[np.ndarray, float], np.ndarray]


@dataclass(eq=False)
class Failure(Exception):
    """Raised from inside a solver's callbacks, which have no other way to stop it."""

    step: float  # the time since the solver's start
    detail: Any


class Stalled(Failure):
    """Time has stopped advancing. The detail is the solver's unknowns."""


def _muted(function: Any) -> Callable[..., Any]:
    """Copy a function so that it does not warn of a failure, which it also reports.

    `warnings.catch_warnings` would change the filters of every thread, and can leave them changed.
    """
    names = function.__globals__ | {"warnings": SimpleNamespace(warn=lambda *_, **__: None)}
    return FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)


odeint = _muted(scipy.integrate.odeint)


class Lsoda(scipy.integrate.LSODA):
    """scipy's class, which can also take several steps at a call. Close it when done."""

    STRIDE = 8  # steps

    def __init__(self, rates: Callable, t: float, y: Any, end: float, **options: Any) -> None:
        super().__init__(rates, t, y.copy(), end, **options)
        self._problem = rates, options.get("jac", lambda: None), y.copy(), t
        self._core = self._lsoda_solver._integrator  # noqa: SLF001 (scipy's, not ours)
        self._core.run = MethodType(_muted(type(self._core).run), self._core)
        self._core.iwork[5] = self.STRIDE  # ODEPACK's documentation explains these places

    def stride(self, target: float) -> int | None:
        """Go to `target`, or a `STRIDE` towards it. Return the steps taken, or None if it fails.

        The last may pass the target: `t` and `y` are then interpolated.
        """
        core, before = self._core, self._core.iwork[10]
        if self.t_old is None and self.step():  # alone, or a close target would cramp the first
            return None
        core.call_args[2] = 4
        self.y, self.t = core.run(*self._problem, target, (), ())
        return int(core.iwork[10] - before) if core.istate >= -1 else None

    def close(self) -> None:
        """Empty the object, which refers to itself and would wait for the garbage collector."""
        for work in self._core.rwork, self._core.iwork:  # scipy 1.17 and 1.18 never let go of these
            work.resize(0, refcheck=False)
        vars(self._core).clear()
        self.__dict__.clear()


@dataclass
class InitialValueProblem:
    """Independent systems to be solved together from time 0. Arrays have one row for each."""

    field: Field
    start: np.ndarray
    rtol: np.ndarray | float
    atol: np.ndarray | float
    scale: np.ndarray | float  # flat: a change in each unknown that would count as large
    max_step: float

    def blocks(self, y: np.ndarray, s: float) -> np.ndarray:
        """Return the Jacobian of each system, by finite differences.

        LSODA's own differences grow with the rates. After a trial step that overshoots they are
        so far out that it takes a wrong state for converged.
        """
        members, n = self.start.shape
        pushes = np.maximum(1e-7 * self.scale, 1e-10 * abs(y))
        trials = y + np.eye(n + 1, n).take(np.arange(len(y)) % n, 1) * pushes
        for trial in trials:  # one for each column, and last the state itself
            trial[...] = self.field(trial, s)
        result = (trials[:n] - trials[n]).T.reshape(members, n, n) / pushes.reshape(members, 1, n)
        return result if math.isfinite(np.vdot(result, result)) else np.nan_to_num(result)

    def solve(self, times: np.ndarray, exact: Callable) -> np.ndarray:
        """Solve by LSODA. `exact` gives the Jacobian of a single system, or None if it cannot."""
        members, n = self.start.shape

        def jacobian(y: np.ndarray, s: float) -> np.ndarray:
            if members == 1:
                return self.blocks(y, s)[0] if (found := exact(y, s)) is None else found
            blocks, bands = self.blocks(y, s), np.zeros((2 * n - 1, members, n))
            for j in range(n):
                bands[n - 1 - j : 2 * n - 1 - j, :, j] = blocks[:, :, j].T
            return bands.reshape(2 * n - 1, -1)

        band = None if members == 1 else n - 1
        y, report = odeint(
            self.field,
            self.start.ravel(),
            times,
            Dfun=jacobian,
            ml=band,
            mu=band,
            rtol=np.ravel(self.rtol).squeeze(),
            atol=np.ravel(self.atol).squeeze(),
            tcrit=times[-1:],
            hmax=self.max_step if self.max_step < np.inf else 0.0,
            mxstep=limits.SOLVER_EVALUATIONS,
            mxhnil=1,
            full_output=True,
        )
        if report["message"] != "Integration successful.":
            i = int(np.argmax(~(report["tcur"] >= times[1:] * (1 - 1e-14))))
            raise Stalled(float(report["tcur"][i]), y[i + 1])
        return y

    def solve_stepwise(self, times: np.ndarray, stiff: bool, inspect: Callable) -> np.ndarray:
        """Solve a single system, and `inspect` the solver after each step."""
        rows, last = [self.start[0]], (0.0, self.start[0])
        with closing(self.steps(times[-1], stiff=stiff)) as steps:
            for solver in steps:
                last = (solver.t, solver.y)
                inspect(solver)
                if (due := times[len(rows) : times.searchsorted(solver.t, "right")]).size:
                    rows += list(solver.dense_output()(due).T)
        if len(rows) < len(times):
            raise Stalled(*last)
        return np.array(rows)

    def steps(
        self, end: float, first_step: float | None = None, stiff: bool = False
    ) -> Generator[Any, None, None]:
        """Yield scipy's solver after each step on a single system, until `end` or a failure.

        If `stiff`, by BDF throughout: slower than LSODA, but never caught out by stiffness. The
        solver is emptied when the generator ends or is closed: copy what you need from it first.
        """
        start, rtol, atol = self.start[0], np.squeeze(self.rtol), np.squeeze(self.atol)
        options = {"jac": lambda s, y: self.blocks(y, s)[0], "max_step": self.max_step}
        if stiff:
            # BDF takes one relative tolerance; the others become absolute, at the starting sizes.
            options |= {"rtol": FINEST, "atol": atol + rtol * np.abs(start)}
            solver = scipy.integrate.BDF(
                lambda s, y: self.field(y.copy(), s).copy(), 0.0, start, end, **options
            )
            solver.lu = lambda matrix: dgetrf(matrix)[:2]  # its own warns of a singular trial
        else:
            options |= {"rtol": rtol, "atol": atol, "first_step": first_step}
            solver = Lsoda(lambda s, y: self.field(y, s), 0.0, start, end, **options)
        with nullcontext() if stiff else closing(solver):
            while solver.status == "running" and not solver.step():
                yield solver
