"""Go past every limit, in one process whose memory and CPU time are capped.

Run as a script, this file is that process: it prints each outcome with the CPU seconds it took.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import sympy as sp

import episupport as es
from episupport import limits

resource = pytest.importorskip("resource")

MEMORY, CPU_SECONDS = 1_500_000_000, 60
SPIN = {"u": "-v", "v": "u"}


def equation(text, **options):
    return es.Model({"S": text}, **options)


def decay(n):
    return es.Model({f"u{i}": f"-k*u{i}" for i in range(n)}, {"k": 1})


def sis(beta="b", **parameters):
    equations = {"S": f"1 - S - ({beta})*S*I", "I": f"({beta})*S*I - I"}
    return es.Model(equations, {"b": 2, **parameters}, infected=["I"])


def stages(n, circle=False):
    """An infection that passes through n stages, and perhaps from the last to the first."""
    equations = {"S": "1 - S - b*S*I0", "I0": "b*S*I0 - 2*a*I0" + circle * f" + a*I{n - 1}"}
    equations |= {f"I{i}": f"a*I{i - 1} - 2*a*I{i}" for i in range(1, n)}
    return es.Model(equations, {"a": 1, "b": 3}, infected=list(equations)[1:])


def births(end, **options):
    model = es.Model.from_flows([(None, "I", "I")])
    return es.simulate_stochastic(model, {"I": 10}, [0, end], seed=1, **options)


def doubling(n):
    names = {f"d{i}": f"sin(d{i - 1}) + cos(d{i - 1})" for i in range(1, n + 1)}
    return equation(f"d{n}", definitions={"d0": "S"} | names)


def many_cases():
    steps = " + ".join(f"Piecewise((S, t < {i}), (0, True))" for i in range(30))
    return equation(f"Piecewise((1, {steps} > 1), (0, True))")


def read(content):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "counts.csv")).write_bytes(content)
        return es.read_series(path)


def long_formula():
    sums = [" + ".join(f"{letter}{i}" for i in range(400)) for letter in "pq"]
    values = {f"{letter}{i}": 1 / 400 for i in range(400) for letter in "pq"}
    equations = {"S": "1 - S - b*S*I0", "I0": "b*S*I0 - k*I0"}
    equations |= {f"I{i}": f"m*I{i - 1} - k*I{i}" for i in range(1, 30)}
    equations["I0"] += " + b*S*(" + " + ".join(f"I{i}" for i in range(1, 30)) + ")"
    named = dict(zip("km", sums, strict=True))
    model = es.Model(equations, {"b": 2, **values}, definitions=named, infected=list(equations)[1:])
    return es.next_generation(model, at={"S": 1}).r0


def product_of_sums():
    """Multiplied out, this would have 2**40 terms; the limit keeps it whole instead."""
    rate = "*".join(f"(1 + a{i})" for i in range(40))
    return es.r0(sis(f"b*{rate}", **{f"a{i}": 1 for i in range(40)})) / 2**40


def lowered(name, value, job):
    """Work is limited by a count that takes long to reach, so try a smaller count."""

    def run():
        with patch.object(limits, name, value):
            return job()

    return run


def wiggles(k):
    return {"curve": es.Curve(np.arange(20_000), np.random.default_rng(int(k)).random(20_000))}


def cycle():
    oscillator = es.Model({"u": "v", "v": "(1 - u**2)*v - u"})
    return es.limit_cycle(oscillator, {"u": 1})


def fit():
    counts = {"u0": np.exp(-3 * np.arange(6.0)) + [0, 0.1, 0, 0.1, 0, 0.1]}
    return es.fit(decay(1), {"u0": 1}, np.arange(6), counts, ["k"])


def on_a_line(equations, times, cells=2):
    return es.simulate_pde(es.Model(equations), {"u": "1 + x"}, times, es.Grid([(0, 1)], cells))


def past(name):
    return getattr(limits, name) + 1


# The limit, a job that goes past it, and a pattern for the outcome.
CASES = [
    ("EQUATION_LENGTH", lambda: equation("S+" * 5_000_000 + "S"), "ValueError.*longer than"),
    ("NESTING", lambda: equation("(" * 5000 + "S" + ")" * 5000), "ValueError.*nested"),
    ("NESTING", lambda: equation("-" * 15_000 + "S**" * 1000 + "S"), "ValueError.*nested"),
    ("EXPRESSION_SIZE", lambda: doubling(25), "ValueError.*symbols"),
    ("LITERAL", lambda: equation("9**9**9"), "ValueError.*limit"),
    ("LITERAL", lambda: equation("1e999999999*S"), "ValueError.*limit"),
    ("EXTREMUM_ARGUMENTS", lambda: equation(f"Max({'S,' * 1000}0)"), "ValueError.*arguments"),
    ("COMPARED_CASES", many_cases, "ValueError.*cases"),
    ("COMPARTMENTS", lambda: decay(past("COMPARTMENTS")), "ValueError.*compartments"),
    (
        "SYMBOLIC_POLYNOMIAL",
        lambda: decay(past("SYMBOLIC_POLYNOMIAL")).characteristic_polynomial(),
        "ValueError.*limit",
    ),
    (
        "NUMERIC_POLYNOMIAL",
        lambda: decay(past("NUMERIC_POLYNOMIAL")).characteristic_polynomial({}),
        "ValueError.*limit",
    ),
    (
        "ODE_VALUES",
        lambda: es.sweep(decay(1), {"u0": 1}, np.arange(1e5), {"k": np.ones(10**5)}),
        "ValueError.*fewer",
    ),
    (
        "SOLVER_EVALUATIONS",
        lambda: es.simulate(es.Model(SPIN), {"u": 1}, [0, 1e8]),
        "RuntimeError.*limit",
    ),
    ("SWITCHES", lambda: es.simulate(equation("sin(1e9*t)"), {}, [0, 1]), "ValueError.*limit"),
    ("DATA_BYTES", lambda: read(b"1" * past("DATA_BYTES")), "ValueError.*limit"),
    ("DATA_CELLS", lambda: read(b"1,2\n" * limits.DATA_CELLS), "ValueError.*limit"),
    ("FIT_STEPS", lowered("FIT_STEPS", 1, fit), "RuntimeError.*converge"),
    ("CYCLE_STEPS", lowered("CYCLE_STEPS", 20, cycle), "RuntimeError.*steps"),
    (
        "CYCLE_COMPARTMENTS",
        lambda: es.limit_cycle(decay(past("CYCLE_COMPARTMENTS")), {}),
        "ValueError.*at most",
    ),
    ("HURWITZ_DEGREE", lambda: es.routh_hurwitz(range(1, 10**9)), "ValueError.*degree"),
    ("HURWITZ_SYMBOLIC_DEGREE", lambda: es.routh_hurwitz(sp.symbols("a:30")), "ValueError.*degree"),
    ("HURWITZ_WORK", lambda: es.routh_hurwitz([1e-300, 1e300] * 30).minors, "ValueError.*digits"),
    (
        "BRANCH_STEPS",
        lowered("BRANCH_STEPS", 2, lambda: es.bifurcations(sis(), "b", (0.5, 3))),
        "RuntimeError.*steps",
    ),
    ("GRID_VALUES", lambda: es.Grid([(0, 1), (0, 1)], cells=10**9), "ValueError.*coarser"),
    ("GRID_VALUES", lambda: on_a_line(SPIN, [0, 1], limits.GRID_VALUES), "ValueError.*coarser"),
    ("PDE_VALUES", lambda: on_a_line(SPIN, np.arange(1e5), 10**5), "ValueError.*fewer output"),
    ("EVENTS", lambda: births(12, runs=10_000), "ValueError.*1,000,000,000 events.*Give step"),
    ("RUN_EVENTS", lambda: births(1000), "ValueError.*20,000,000 events.*Give step"),
    ("BINOMIAL_STEPS", lambda: births(1, step=1e-300), "ValueError.*longer step"),
    ("INDIVIDUALS", lambda: births(1000, step=1), "RuntimeError.*limit.*earlier"),
    ("PDE_STEPS", lambda: on_a_line(SPIN, [0, 1e12]), "RuntimeError.*limit"),
    (
        "DISPERSION_VALUES",
        lambda: es.dispersion(decay(100), {}, np.arange(1e6)),
        "ValueError.*limit",
    ),
    ("DISTRIBUTED_TERMS", product_of_sums, r"returned (2\.0|1\.99999999)"),
    (
        "FACES",
        lambda: es.equilibria(es.Model({f"u{i}": f"u{i}*(1 - u{i})" for i in range(40)})),
        "ValueError.*combinations",
    ),
    (
        "SYMBOLIC_INFECTED",
        lambda: es.next_generation(stages(past("SYMBOLIC_INFECTED"))).r0,
        "ValueError.*limited",
    ),
    (
        "SYMBOLIC_BLOCK",
        lambda: es.next_generation(stages(past("SYMBOLIC_BLOCK"), True)).r0,
        "ValueError.*limited",
    ),
    ("FORMULA_SIZE", long_formula, "ValueError.*formula runs"),
    (
        "ELASTICITIES",
        lambda: (
            es.next_generation(sis(**{f"p{i}": 1 for i in range(limits.ELASTICITIES)})).elasticities
        ),
        "ValueError.*limited",
    ),
    ("SLIDER_STOPS", lambda: es.Slider(0, 1, step=1e-12), "ValueError.*stops"),
    (
        "SLIDER_SETTINGS",
        lambda: es.explore_function(
            lambda a, b: {}, dict.fromkeys("ab", es.Slider(0, 1, step=0.001))
        ),
        "ValueError.*limit",
    ),
    (
        "SLIDER_BYTES",
        lambda: es.explore_function(wiggles, {"k": es.Slider(1, 200, step=1)}),
        "ValueError.*limit",
    ),
]


@pytest.fixture(scope="module")
def outcomes():
    one_thread = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
    run = subprocess.run(
        [sys.executable, __file__], env=os.environ | one_thread, capture_output=True, timeout=1200
    )
    # Older versions of scipy let Fortran print warnings of its own.
    lines = [json.loads(line)[-1] for line in run.stdout.splitlines() if line.startswith(b'["')]
    return lines + [f"ended with {run.returncode}: {run.stderr.decode()}"] * len(CASES)


def test_every_limit_is_tried():
    assert {case[0] for case in CASES} == {name for name in vars(limits) if name.isupper()}


@pytest.mark.parametrize("index", range(len(CASES)), ids=[case[0] for case in CASES])
def test_going_past_a_limit(index, outcomes):
    assert re.match(CASES[index][2], outcomes[index], re.DOTALL)


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_CPU, (CPU_SECONDS, CPU_SECONDS))
    if sys.platform == "linux":  # macOS refuses to cap the address space
        resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    for limit, job, _ in CASES:
        start = time.process_time()
        try:
            outcome = f"returned {job()}"
        except Exception as error:
            kind = next(
                (k for k in (ValueError, RuntimeError) if isinstance(error, k)), type(error)
            )
            outcome = f"{kind.__name__}: {error}"
        print(json.dumps([limit, round(time.process_time() - start, 2), outcome]), flush=True)


def test_a_huge_range_is_refused_wherever_numbers_are_taken():
    model, huge = es.Model({"I": "-g*I"}, {"g": 1}, diffusion={"I": 1}), range(10**12)
    for call in (
        lambda: es.fit(model, {"I": 1}, [0, 1, 2], {"I": huge}, ["g"]),
        lambda: es.Grid(huge, 4),
        lambda: es.simulate_pde(model, {"I": huge}, [0, 1], es.Grid([(0, 1)], 4)),
    ):
        with pytest.raises(ValueError, match="limited to"):
            call()
