"""What a page is given: an explorer as HTML, with its arrays, its equations and its scripts.

The equations' arithmetic is what `codegen` writes for Python, with indexed names such as `y0`, and
it is valid in JavaScript too. So nothing that a reader typed becomes code.
"""

import json
from base64 import b64encode
from collections.abc import Sequence
from functools import cache, lru_cache
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

from episupport._model import System, codegen
from episupport._model.algebra import guarded, nodes

#: Matches the HTML of one explorer.
EXPLORER = r'(?s)<div class="es-explorer .*?</script></div>'

_SOLVER = ("numbers", "steppers", "integrator", "switches", "ode", "grid", "readings", "scenes")
_INTERFACE = ("runs", "pattern", "layout", "overflow", "chart", "controls", "explorer")
_MISSING = 65535  # stands for NaN among numbers of 16 bits
_PRELUDE = """\
const {exp, log, sqrt, sin, cos, tan, sinh, cosh, tanh, asin, acos, atan, asinh, acosh, atanh,
  expm1, log1p, floor, pow: power, abs: Abs, min: Min, max: Max} = Math;
const where = (condition, yes, no) => (condition ? yes : no), True = true, False = false, nan = NaN;
"""


def assets() -> list[Path]:
    """The style sheet and the scripts of a page with explorers, in the order of loading."""
    ours = Path(__file__).parent / "static"
    return [ours / "explorer.css", *(ours / f"{name}.js" for name in _SOLVER + _INTERFACE)]


def fragment(spec: dict[str, Any], code: str, png: bytes = b"", scripts: str = "") -> str:
    """One explorer. All of the user's text is in `spec`, which is data; `code` holds none.

    Where no script runs, as in a notebook that is not trusted, the still is what shows.
    """
    data = json.dumps(spec, separators=(",", ":"), allow_nan=False, default=vars)
    data = data.replace("<", "\\u003c")
    return (
        '<div class="es-explorer tex2jax_ignore mathjax_ignore">'
        f'<img class="es-still" width="640" alt="{escape(spec["description"])}" '
        f'src="data:image/png;base64,{b64encode(png).decode()}">'
        '<p class="es-fallback">This is a still. Its sliders need JavaScript on a page of the '
        "book; in a notebook, run the cells up to this one.</p>"
        f'<script type="application/json">{data}</script>'
        f"<script>document.currentScript.parentElement.code = {code};</script>{scripts}</div>"
    )


@cache
def inlined() -> str:
    """All of `assets` as HTML, for a notebook."""
    css, *scripts = (path.read_text(encoding="utf-8") for path in assets())
    return f"<style>{css}</style><script>{''.join(scripts)}</script>"


def pack(values: np.ndarray, tolerance: float = 0.0, log: bool = False) -> dict[str, Any]:
    """Store `values`, or their logarithms, in the fewest bits that err by at most `tolerance`.

    `unpack` in static/numbers.js reads them.
    """
    with np.errstate(all="ignore"):
        values = np.log10(values) if log else np.asarray(values, dtype=float)
        known = np.isfinite(values)
        values = np.where(known, values, np.nan)
        low, high = (values[known].min(), values[known].max()) if known.any() else (0.0, 0.0)
        step = (high - low) / (_MISSING - 1)
        packed: dict[str, Any] = {"log": True} if log else {}
        if step <= 2 * tolerance:
            stored = np.where(known, np.rint((values - low) / (step or 1)), _MISSING).astype("<u2")
            packed |= {"low": float(low), "step": float(step)}
        else:
            stored = values.astype("<f4")
            # Far outside the axes, a value need only be right relative to its own size.
            far = (np.abs(values - np.median(values[known])) > 1e6 * tolerance) & (tolerance > 0)
            allowed = np.where(far, 1e-6 * np.abs(values), tolerance)
            if (np.abs(stored - values) > allowed).any():
                stored = values.astype("<f8")
    return packed | {"bits": 8 * stored.itemsize, "data": b64encode(stored.tobytes()).decode()}


def program(system: System, kernels: dict[str, Any], spatial: bool) -> str:
    """Return source for an object that has a kernel for each list of expressions.

    A kernel `(t, Y, out, p, n, X0, X1)` evaluates its expressions in each of `n` cells. `Y` and
    `out` hold one quantity after another, and `X0` and `X1` the cells' positions.
    """
    state, running = system.equations.state, kernels.keys() & {"rates", "shown", "flows"}
    kernels = kernels | {name: guarded(state, kernels[name], roots=spatial)[0] for name in running}
    if not spatial:
        kernels["gross"] = [_gross(rate) for rate in kernels["rates"]]
    entries = [f"{name}: {_kernel(system, expressions)}" for name, expressions in kernels.items()]
    signals = ""
    for signal in system.timing.signals:
        lines = "".join(_declarations(system, [signal.expression]))
        signals += f'{{kind: "{signal.kind}", value: (t, p) => {{ {lines}return r0; }}}},\n'
    body = ",\n".join([*entries, f"signals: [{signals}]"])
    return f"(() => {{\n{_PRELUDE}return {{\n{body}}};\n}})()"


def _declarations(system: System, expressions: Sequence[Any]) -> tuple[str, str]:
    """Read the parameters, once, and each cell's values; only those that are used."""
    used, equations = set(nodes(expressions)), system.equations
    once = [f"p{i} = p[{i}]" for i, symbol in enumerate(equations.constants) if symbol in used]
    each = [f"y{i} = Y[{i} * n + c]" for i, symbol in enumerate(equations.state) if symbol in used]
    each += [f"x{i} = X{i}[c]" for i, symbol in enumerate(equations.axes) if symbol in used]
    each += codegen.source(expressions, equations.codes)
    return "".join(f"const {line}; " for line in once), "".join(f"const {line}; " for line in each)


def _kernel(system: System, expressions: Sequence[Any]) -> str:
    once, each = _declarations(system, expressions)
    each += "".join(f"out[{i} * n + c] = r{i}; " for i in range(len(expressions)))
    return f"(t, Y, out, p, n, X0, X1) => {{ {once}for (let c = 0; c < n; c++) {{ {each}}} }}"


@lru_cache(maxsize=100_000)
def _gross(node: Any) -> Any:
    """The size that an expression would have if nothing in it cancelled."""
    if node.is_Add or node.is_Mul:
        return node.func(*map(_gross, node.args))
    return abs(node) if node.is_Number else sp.Abs(node, evaluate=False)
