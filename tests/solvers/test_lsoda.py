"""What the package needs of scipy's LSODA, which scipy does not promise."""

import gc
import sys
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

import episupport as es
from episupport._solvers import scipy_solvers

PULSED = es.Model({"u": "(sin(t) > 0) - k*u"}, {"k": 1}, diffusion={"u": 0.01})
CIRCLE = es.Model({"u": "k*(1 - u**2 - v**2)*u - v", "v": "u"}, {"k": 1})


def decay(**options):
    return scipy_solvers.Lsoda(lambda t, y: -y, 0, np.ones(1), 20, **options)


def on_a_line(k=1.0, cells=20):
    grid = es.Grid([(0, 1)], cells=[cells])
    return es.simulate_pde(PULSED.with_parameters(k=k), {"u": "1 + x"}, [0, 10], grid)["u"]


def test_a_tolerance_written_during_a_run_is_obeyed():
    def error(later_rtol, later_atol):
        rtol, atol = np.array([1e-2]), np.array([1e-2])
        with closing(decay(rtol=rtol, atol=atol)) as solver:
            solver.step()
            rtol[:], atol[:] = later_rtol, later_atol
            while solver.t < 20:
                assert solver.stride(20)
            return abs(np.log(abs(solver.y[0])) + 20)

    assert error(1e-8, 1e-30) < 0.02 < min(error(1e-2, 1e-30), error(1e-8, 1e-2))


def test_strides_stop_at_each_target_and_do_not_change_the_steps(capfd):
    def run(targets):
        steps, values = 0, []
        with closing(decay(rtol=1e-9, atol=1e-30)) as solver:
            for target in targets:
                while solver.t < target:
                    taken = solver.stride(target)
                    steps += taken
                    assert taken <= solver.STRIDE + 1 and solver.t <= target
                    assert solver.y[0] == pytest.approx(np.exp(-solver.t), rel=1e-6)
                values.append(solver.y[0])
        return steps, values[-1]

    assert run([20]) == run([1e-300, 20]) == run(np.linspace(0.01, 20, 2000))
    assert capfd.readouterr() == ("", "")


def test_repeated_runs_keep_no_work_arrays():
    on_a_line(cells=1000)
    gc.disable()
    tracemalloc.start()
    try:
        on_a_line(cells=1000)
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
        gc.enable()
    assert kept < 16 * 8 * 1000  # the work array of one piece in four


def test_a_failure_neither_warns_nor_touches_the_filters(monkeypatch):
    def fail():
        with pytest.raises(RuntimeError):
            es.simulate(CIRCLE.with_parameters(k=-1), {"u": 2}, [0, 9])
        with closing(scipy_solvers.Lsoda(lambda t, y: y, 0, np.zeros(1), 1, atol=0)) as solver:
            assert solver.stride(1) is None
        report = scipy_solvers.odeint(lambda y, t: y, [0.0], [0, 1], atol=0, full_output=True)[1]
        assert "successful" not in report["message"]

    fail()
    with warnings.catch_warnings(), monkeypatch.context() as patch:
        warnings.simplefilter("error")
        for name in "catch_warnings", "simplefilter", "filterwarnings":
            patch.delattr(warnings, name)
        fail()
        on_a_line()


def test_threads_give_the_answers_of_one():
    def job(k):
        model = CIRCLE.with_parameters(k=k)
        cycle = es.limit_cycle(model, {"u": 1}).period if k < 1.5 else 0
        return [cycle, *on_a_line(k)[1], *es.simulate(model, {"u": 2}, [0, 9]).final.values()]

    values, interval = [1, 1.2, 2, 3], sys.getswitchinterval()
    alone = [job(k) for k in values]
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(job, values)) == alone
    finally:
        sys.setswitchinterval(interval)
