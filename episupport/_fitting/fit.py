"""Estimate a model's parameters from counts, with standard errors and intervals."""

import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from html import escape
from types import MappingProxyType
from typing import Any

import numpy as np

from episupport import _checks as checks, limits
from episupport._analysis.reproduction import reproduction
from episupport._drawing import Axes, style
from episupport._model import Model, system
from episupport._progress import progress
from episupport._results import Points, Result, Show
from .losses import LOSSES, Cases
from .notes import failures, on_counts, on_estimates
from .predictor import Observations, Predictor
from .search import FINE, ROUGH, search
from .uncertainty import Optimum


class Fit(Result):
    """The result of `fit`.

    ``fit["I"]`` is an observed name, a compartment, a definition or a formula, as the fitted model
    has it at the times of the counts.

    Attributes
    ----------
    parameters, errors : mapping
        The estimate and the standard error of each free name. An error is infinite if the value
        can change with no effect on the predictions.
    undetermined : tuple of str
        The free names that the counts do not pin down.
    r0, r0_error : float or None
        The fitted model's basic reproduction number and its standard error; None if `r0`
        cannot give one. Where the equations fix no single disease-free state, as in a closed
        population, it is taken at `initial` with the infected compartments emptied.
    rmse : float
        The root mean square error over every observed value.
    log_likelihood, aic : float
        The greatest log-likelihood, constants included, and Akaike's criterion. That counts the
        free names, and one more for k or for the variance of least squares' normal errors.
    dispersion : float or None
        The negative binomial's k, infinite if Poisson counts fit as well; None for other losses.
    model : Model
        The model with the fitted parameters.
    initial : mapping
        The state at `start`, with any fitted values.
    start : float
        The time at which `initial` holds.
    fitted : mapping
        For each observed name, the model's values at the times of the counts.
    notes : tuple of str
        Reasons to doubt the fit, if any; the summary shows them.
    """

    parameters: Mapping[str, float]
    errors: Mapping[str, float]
    undetermined: tuple[str, ...]
    r0: float | None
    r0_error: float | None
    rmse: float
    log_likelihood: float
    aic: float
    dispersion: float | None
    model: Model
    initial: Mapping[str, float]
    start: float
    fitted: Mapping[str, np.ndarray]
    notes: tuple[str, ...]
    _found: Optimum

    def __getitem__(self, name: Any) -> np.ndarray:
        fitted = self.fitted.get(str(name))
        return super().__getitem__(name) if fitted is None else fitted.copy()

    def __contains__(self, name: Any) -> bool:
        return str(name) in self.fitted or super().__contains__(name)

    def estimate(self, expression: Any) -> tuple[float, float]:
        """Return the value and the standard error of a formula in the estimates.

        Parameters
        ----------
        expression : str or sympy.Expr
            Such as ``"1/gamma"``. A compartment stands for its initial value.
        """
        formula = self.model.expression(expression)

        def evaluate(z: np.ndarray) -> float:
            engine, initial = self._found.predictor.setting(z)
            try:
                return float(engine.evaluate(formula, self.start, list(initial.values())))
            except RuntimeError as error:
                raise ValueError(f"At the estimates, {error}") from None

        return evaluate(self._found.best.z), float(self._found.error(evaluate))

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """Return the ends of a confidence interval, by profile likelihood.

        It holds the values round the estimate that a likelihood-ratio test (for least squares, an
        F test) accepts when the rest are fitted again. An end that the counts leave open, to
        10,000 times the guess or a 10,000th of it, is the bound, 0 or infinity.

        Parameters
        ----------
        name : str
            A free name. For an interval of R0, write the model with R0 as a parameter.
        level : float, optional
            The share of such intervals that should hold the truth.
        """
        i = list(self.parameters).index(checks.known(name, self.parameters, "free name"))
        if not 0 < (level := checks.number(level, "level")) < 1:
            raise ValueError(f"level must lie between 0 and 1, as in 0.95, not {level:g}.")
        with progress("interval") as advance:
            return self._found.end(i, -1, level, advance), self._found.end(i, 1, level, advance)

    def plot(self, ax: Axes | None = None, show: Show = None) -> Axes:
        """Draw the counts and the fitted model, and return the axes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        show : str or list of str, optional
            Observed names, compartments, definitions or formulas; by default all that was observed.
        """
        observed = self._found.predictor.observed
        times, after = observed.times, observed.times > self.start
        at_counts, ax = self._shown(show, observed.names), style.axes(ax)
        grid = np.union1d(np.linspace(self.start, times[-1], 301), observed.grid)
        run = self._found.predictor.run(self._found.best.z, grid, ROUGH)
        for name, look in style.line_styles(at_counts).items():
            label, new = style.label(name), name in observed.incidence
            if name in observed.names:
                counts = observed.counts[observed.names.index(name)]
                ax.plot(times, counts, "o", color=look["color"], label=f"{label}, observed")
            curve = (times[after], at_counts[name][after]) if new else (grid, run[name])
            ax.plot(*curve, **look, label=f"{label}, fitted")
        ax.set_xlabel(style.time_label(self.model.time_unit))
        cases = at_counts.keys() & observed.incidence  # in the model's unit, whatever their name
        ax.set_ylabel(style.value_label(self.model.unit, () if cases else at_counts))
        ax.legend()
        return ax

    def _rows(self) -> list[tuple[str, str, str]]:
        names = [n if n in self.model.parameters else f"{n}({self.start:g})" for n in self.errors]
        rows = list(zip(names, self.parameters.values(), self.errors.values(), strict=True))
        if self.r0 is not None and self.r0_error is not None:
            rows.append(("ℛ₀", self.r0, self.r0_error))
        return [
            (name, f"{value:.4g}", f"{error:.2g}" if error < np.inf else "undetermined")
            for name, value, error in rows
        ]

    def _summary(self) -> str:
        found = self._found
        score = f"{found.best.loss.title} on {len(found.predictor.observed.data)} counts"
        score += f", k = {self.dispersion:.3g}" if self.dispersion else ""
        return f"{score}; RMSE {self.rmse:.4g}. The initial state holds at t = {self.start:g}."

    def __repr__(self) -> str:
        rows = (f"  {n.replace('ℛ₀', 'R0')} = {v} (standard error {e})" for n, v, e in self._rows())
        return "\n".join([self._summary(), *rows, *self.notes])

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{escape(name)}</th><td>{value}</td><td>{error}</td></tr>"
            for name, value, error in self._rows()
        )
        return (
            '<table class="dataframe" style="margin-bottom:0.5em"><thead><tr><th></th>'
            f"<th>estimate</th><th>standard error</th></tr></thead><tbody>{rows}</tbody></table>"
            + "".join(f"<p>{escape(text)}</p>" for text in (self._summary(), *self.notes))
        )


def fit(
    model: Model,
    initial: Mapping[str, Any],
    times: Any,
    observed: Mapping[str, Any],
    free: Iterable[str] | Mapping[str, Any],
    start: float | None = None,
    *,
    incidence: Mapping[str, Any] | None = None,
    loss: str = "squares",
) -> Fit:
    """Find the values of the `free` names that bring the model closest to the counts.

    Parameters
    ----------
    model : Model
        Its parameters' values are the first guesses. A positive guess stays positive, unless its
        lower bound is a negative number; any other may take either sign.
    initial : dict
        The state at `start`. A value may be a formula: ``{"S": "763 - I", "I": 1}`` keeps the
        total fixed while I is fitted.
    times : array
        The increasing times of the counts.
    observed : dict
        For each compartment, definition or formula that was counted, one count for each time.
        NaN is a gap.
    free : list of str, or dict
        The parameters to fit. A compartment's name frees its initial value. A dict gives bounds,
        with None for none: ``{"beta": None, "rho": (0, 1), "gamma": (0.1, None)}``.
    start : float, optional
        When `initial` holds; by default ``times[0]``. Give it if the outbreak began before the
        first count: a start that is one day late biases every estimate.
    incidence : dict, optional
        The names in `observed` that count new cases, each with its rate, as in
        ``{"cases": "beta*S*I"}``. Such a count is compared with the rate's integral since the
        previous time (for the first, since `start`). So mark a missing report by NaN: leaving
        its time out means that the next count covers both intervals.
    loss : {"squares", "poisson", "negative_binomial"}, optional
        Least squares gives every count the same variance, and takes any numbers. The others
        give a count with mean m the variance m, or m + m²/k with one k fitted to all. They refuse
        negative counts, and use fractional ones as they are, with a note.

    Returns
    -------
    Fit
        With ``.parameters``, ``.errors``, ``.interval(name)``, ``.r0``, ``.notes`` and ``.plot()``.

    Raises
    ------
    ValueError
        If the first guesses make the model grow over 10,000 times faster than the counts come.
    RuntimeError
        If the search does not converge.

    Warns
    -----
    UserWarning
        If the counts do not determine a free value: its standard error exceeds it, or its 99%
        interval reaches a tenth of it or ten times it. Also if the model follows them worse than a
        constant, or expects nobody where somebody was counted.

    Notes
    -----
    The search starts from the guess and from the best of 60 others, the same on every call,
    within a factor 1000 of it. That does not prove the minimum global. Standard errors come from
    the model linearised at the estimates. They assume that the model is right and the errors of
    the counts independent, as intervals do. Diffusion plays no part.

    The notes report running totals, correlated residuals, more scatter than Poisson counts have,
    an estimate on a bound, a second optimum as good as the first, and a wave put down to an R0
    barely above 1. Having none does not prove the model right.

    Examples
    --------
    >>> decay = Model({"I": "-gamma*I"}, {"gamma": 2})
    >>> result = fit(decay, {"I": 80}, [1, 2, 3], {"I": [41, 19, 10]}, ["gamma"], start=0)
    >>> round(result.parameters["gamma"], 3), round(result.errors["gamma"], 3)
    (0.693, 0.016)
    """
    engine, score = system(model, "fit"), LOSSES[checks.known(loss, LOSSES, "loss")]
    counts = Observations(times, observed, start, incidence, isinstance(score, Cases))
    predictor = Predictor(engine, initial, counts, free)
    with progress("fit") as advance:
        best, ends = search(predictor, score, advance)
        found, names = Optimum(predictor, best), predictor.free.names
        (r0, r0_error), alarms = _reproduction_number(found), list(failures(found))
    notes = (*alarms, *on_counts(found, start), *on_estimates(found, ends, r0))
    if not best.settled:
        raise RuntimeError(
            f"The search did not converge in {2 * limits.FIT_STEPS} steps. Free fewer names, or "
            f"start from where it stopped: {predictor.free.describe(best.z)}. {' '.join(notes)}"
        )
    for note in alarms:
        warnings.warn(note, stacklevel=2)
    values, errors = predictor.free.values(best.z), found.error(predictor.free.values)
    engine, state = predictor.setting(best.z)
    deviance = np.inf if found.impossible.size else best.deviance
    k = 1 / best.loss.scatter if best.loss.scatter else np.inf
    run = predictor.run(best.z, counts.grid, FINE)
    y = np.array([run[name][-len(counts.times) :] for name in model.compartments])
    return Fit(
        parameters=MappingProxyType(dict(zip(names, values.tolist(), strict=True))),
        errors=MappingProxyType(dict(zip(names, errors.tolist(), strict=True))),
        undetermined=found.undetermined,
        r0=r0,
        r0_error=r0_error,
        rmse=float(np.sqrt(np.mean((found.fitted[counts.seen] - counts.data) ** 2))),
        log_likelihood=-deviance / 2,
        aic=deviance + 2 * (len(names) + score.estimated),
        dispersion=k if loss == "negative_binomial" else None,
        model=engine.with_values(),
        initial=MappingProxyType(state),
        start=counts.start,
        fitted=MappingProxyType(dict(zip(counts.names, found.fitted, strict=True))),
        notes=notes,
        _found=found,
        _where=Points(system(engine.with_values(), "fit"), counts.times, y),
    )


def _reproduction_number(found: Optimum) -> tuple[float | None, float | None]:
    emptied = dict.fromkeys(found.predictor.system.model.infected, 0.0)

    def r0(at_start: bool, z: np.ndarray) -> float:
        engine, initial = found.predictor.setting(z)
        return reproduction.r0(engine.with_values(), initial | emptied if at_start else None)

    for at_start in (False, True) if emptied else ():
        with suppress(ValueError, RuntimeError):
            return r0(at_start, found.best.z), float(found.error(partial(r0, at_start)))
    return None, None
