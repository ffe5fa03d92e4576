"""Which programs are compiled lightly, and which side by side."""

import gc

import jax
import numpy as np
import pytest

import r2dpjax as r2
from r2dpjax.runtime import compilation


@pytest.fixture(autouse=True)
def automatic(monkeypatch):
    monkeypatch.delenv("R2DPJAX_COMPILE", raising=False)


def light_programs(work):
    """Return whether each of the outermost programs was compiled lightly."""
    seen = set()

    def note(name, function, options, args, kwargs):
        seen.add(options.get("xla_backend_optimization_level") == 0)
        return NotImplemented

    with compilation.run_by(note):
        work()
    return seen


@pytest.mark.parametrize(
    ("work", "light"),
    [
        (lambda: r2.optimize(r2.Usefulness(0.1), 5.0), True),
        (lambda: r2.optimize(r2.Usefulness(0.1), [5.0]), False),
        (lambda: r2.least_epsilon(r2.Usefulness(0.1), 0.5), True),
        (lambda: r2.Laplace(1.0).cdf(1.0), True),
        (lambda: r2.Laplace(1.0).cdf(np.ones(100)), False),
        (lambda: r2.Laplace(1.0).sample(jax.random.key(0), 5), False),
    ],
)
def test_only_a_small_job_is_compiled_lightly(work, light):
    assert light_programs(work) == {light}


def test_the_environment_can_ask_for_full_compilation(monkeypatch):
    monkeypatch.setenv("R2DPJAX_COMPILE", "full")
    assert light_programs(lambda: r2.Laplace(1.0).cdf(1.0)) == {False}
    monkeypatch.setenv("R2DPJAX_COMPILE", "fast")
    with pytest.raises(ValueError, match='"auto" or "full"'):
        r2.Laplace(1.0).cdf(1.0)


def test_a_chain_traces_each_half_once_and_never_runs_on_blanks(x64):
    traces, runs = [], []

    @compilation.compiled
    def first(x):
        traces.append("first")
        return {"double": 2 * x, "name": "kept"}

    @compilation.compiled
    def second(found):
        traces.append(found["name"])
        jax.debug.callback(runs.append, found["double"])
        return found["double"] + 1

    with compilation.job(small=True):
        results = [compilation.chained(lambda x=x: first(np.float32(x)), second) for x in (1, 2)]
    jax.effects_barrier()
    assert (results, runs, traces) == ([3, 5], [2, 4], ["first", "kept"])


def test_an_error_while_tracing_leaves_the_collector_on():
    with pytest.raises(ZeroDivisionError):
        compilation.compiled(lambda x: x + 1 // 0)(np.ones(1))
    assert gc.isenabled()
