"""How fast small waves grow on a uniform equilibrium."""

import math
from typing import Any

import numpy as np

from episupport import _checks as checks, limits
from episupport._drawing import Axes, style
from episupport._model import Model, system
from episupport._results import DataFrame, Points, Result

_MOST_MODES = 5_000


class Dispersion(Result):
    """The result of `dispersion`. ``waves["N"]`` is a name or a formula at the uniform state.

    Attributes
    ----------
    model : Model
    k : numpy.ndarray
        The wavenumbers.
    growth : numpy.ndarray
        The largest real part at each wavenumber. Where it is positive, the wave grows.
    eigenvalues : numpy.ndarray
        All of them, one row for each wavenumber, the largest real part first. If that one is
        complex, the wave oscillates. The zeros of tallies that do not diffuse come last.
    """

    model: Model
    k: np.ndarray
    growth: np.ndarray
    eigenvalues: np.ndarray

    def to_frame(self) -> DataFrame:
        """Return a pandas table of each wave's growth rate and angular frequency."""
        import pandas as pd

        columns = {"growth": self.growth, "frequency": abs(self.eigenvalues[:, 0].imag)}
        return pd.DataFrame(columns, index=pd.Index(self.k, name="k"))

    def plot(self, ax: Axes | None = None, length: Any = None) -> Axes:
        """Draw the growth rate against the wavenumber, and return the axes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        length : float or (float, float), optional
            The length of an interval, or the sides of a rectangle. The waves that fit it with
            zero flux are marked, the uniform one included.
        """
        modes = np.zeros(0) if length is None else self._modes(length)
        at = {name: self[name] for name in self.model.compartments}
        growth = dispersion(self.model, at, modes).growth if len(modes) else modes
        ax, order = style.axes(ax), np.argsort(self.k)
        ax.axhline(0, color="0.4", linewidth=0.8)
        (line,) = ax.plot(self.k[order], self.growth[order], marker="o" if len(order) == 1 else "")
        faces = {"growing modes": style.PALETTE[1], "stable modes": "white"}
        for (kind, face), chosen in zip(faces.items(), (growth > 0, growth <= 0), strict=True):
            if chosen.any():
                look: dict[str, Any] = {"color": line.get_color(), "mfc": face, "mec": "0.2"}
                ax.plot(modes[chosen], growth[chosen], "o", ms=5, mew=0.7, label=kind, **look)
                ax.legend()
        unit = style.text(self.model.time_unit or "")
        ax.set(xlabel="wavenumber $k$", ylabel="growth rate" + (f" (1/{unit})" if unit else ""))
        return ax

    def _modes(self, length: Any) -> np.ndarray:
        """The distinct wavenumbers within the range of `k` that fit a domain."""
        sides = checks.array([length] if np.isscalar(length) else length, "length").tolist()
        if len(sides) > 2 or min(sides) <= 0:
            raise ValueError("length must be one positive number, or two for a rectangle.")
        low, high = max(float(self.k.min()), 0.0), max(float(self.k.max()), 0.0) * (1 + 1e-12)
        counts = [high * side / math.pi + 1 for side in sides]
        remedy = "That is too many to mark: leave length out, or narrow the range of k."
        checks.limit("The plot", math.prod(counts), _MOST_MODES, "modes", remedy)
        waves = [np.arange(int(n)) * math.pi / side for side, n in zip(sides, counts, strict=True)]
        modes = np.sort(np.linalg.norm(np.meshgrid(*waves), axis=0), axis=None)
        modes = modes[np.diff(modes, prepend=-1.0) > 1e-12 * modes]
        return modes[(modes >= low * (1 - 1e-12)) & (modes <= high)]

    def __repr__(self) -> str:
        i = int(np.argmax(self.growth))
        return (
            f"Dispersion({len(self.k)} wavenumbers; "
            f"largest growth {self.growth[i]:.4g} at k = {self.k[i]:.4g})"
        )


def dispersion(model: Model, at: Any, k: Any) -> Dispersion:
    """Return the growth rate of a small wave ``cos(k*x)`` on a uniform state.

    The wave grows or decays by the eigenvalues of ``J - k**2 * D``, where J is the Jacobian of
    the reactions and D the diffusion matrix. A tally that does not diffuse, such as a count of
    deaths, is left out of the growth rate, where its eigenvalue 0 would hide every decay.

    Parameters
    ----------
    model : Model
        Its rates must not depend on time or position.
    at : dict or Equilibrium
        The uniform state, in numbers or formulas. A compartment left out is 0. It is not checked
        to be an equilibrium, since printed ones are rounded; at any other state the rates hold
        only for an instant. A corner at an empty compartment is taken from above.
    k : float or array
        The wavenumbers; a wave's length is ``2*pi/k``.

    Returns
    -------
    Dispersion

    Examples
    --------
    >>> fisher = Model({"u": "u*(1 - u)"}, diffusion={"u": 0.25})
    >>> dispersion(fisher, {"u": 0}, [0, 1, 2, 4]).growth.tolist()
    [1.0, 0.75, 0.0, -3.0]
    """
    engine = system(model, "dispersion", time=False)
    state = engine.state(at, "at").values(engine.p)
    k = checks.array([k] if np.isscalar(k) else k, "k")
    most = limits.DISPERSION_VALUES // len(state) ** 2
    checks.limit("This model", len(k), most, "wavenumbers", "Ask for fewer.")
    jacobian, diffusion = engine.jacobian(0.0, state), engine.diffusion()
    for name in np.array(model.compartments)[~np.isfinite(jacobian).all(axis=1)]:
        raise ValueError(
            f"The rate of {name} has no derivative at this state. Choose a state where the rates "
            "are differentiable, such as one whose population is not zero."
        )
    kept = ~engine.tallies | diffusion.any(axis=0) | engine.tallies.all()
    with np.errstate(all="ignore"):
        matrices = (jacobian - np.multiply.outer(k**2, diffusion))[:, kept][:, :, kept]
    if not np.isfinite(matrices).all():
        raise ValueError("k squared times the diffusion overflows. Use smaller wavenumbers.")
    eigenvalues = np.zeros((len(k), len(state)), complex)
    eigenvalues[:, : kept.sum()] = np.sort(np.linalg.eigvals(matrices))[:, ::-1]
    return Dispersion(
        model, k, eigenvalues[:, 0].real, eigenvalues, _where=Points(engine, 0.0, state)
    )
