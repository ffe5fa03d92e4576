"""Which programs are compiled lightly, and what happens in threads."""

import gc
import subprocess
import sys

import jax
import numpy as np
import pytest

import r2dpjax as r2
from r2dpjax.runtime import compilation
from r2dpjax.runtime.threads import in_threads


@pytest.fixture(autouse=True)
def automatic(monkeypatch):
    monkeypatch.delenv("R2DPJAX_COMPILE", raising=False)


@pytest.fixture
def light_programs(monkeypatch):
    """Do some work, and return whether each of its outermost programs was compiled lightly."""
    seen, choose = set(), compilation._cpu_options

    def note(*wishes):
        options = choose(*wishes)
        seen.add(options.get("xla_backend_optimization_level") == 0)
        return options

    def run(work):
        work()
        return seen

    monkeypatch.setattr(compilation, "_cpu_options", note)
    return run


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
def test_only_a_small_job_is_compiled_lightly(work, light, light_programs):
    assert light_programs(work) == {light}


def test_the_environment_can_ask_for_full_compilation(monkeypatch, light_programs):
    monkeypatch.setenv("R2DPJAX_COMPILE", "full")
    assert light_programs(lambda: r2.Laplace(1.0).cdf(1.0)) == {False}
    monkeypatch.setenv("R2DPJAX_COMPILE", "fast")
    with pytest.raises(ValueError, match='"auto" or "full"'):
        r2.Laplace(1.0).cdf(1.0)


def test_an_option_that_xla_lacks_is_left_out_and_the_others_stay(monkeypatch):
    kept = dict(compilation._cpu_options(True, False))
    monkeypatch.setitem(compilation._LIGHT, "xla_option_that_was_dropped", True)
    monkeypatch.setattr(compilation, "_cpu_options", compilation._cpu_options.__wrapped__)
    assert compilation._cpu_options(True, False) == kept != {}
    assert compilation.compiled(lambda x: x + 1)(np.float32(2)) == 3


def test_threads_that_make_one_call_trace_and_compile_it_once(caplog):
    traces = []

    @compilation.compiled
    def shared_by_threads(x):
        traces.append(gc.isenabled())
        return jax.numpy.sort(x * np.arange(3))

    with caplog.at_level("DEBUG", "jax._src.dispatch"):
        found = in_threads(lambda i: shared_by_threads(np.float64(i)), range(8))
    np.testing.assert_array_equal(found, np.outer(range(8), range(3)))
    assert traces == [True]
    assert caplog.text.count("Finished XLA compilation of jit(shared_by_threads)") == 1


def test_an_error_in_a_thread_is_raised_and_its_work_not_repeated():
    calls = []

    def work(item):
        calls.append(item)
        raise RuntimeError("of the work")

    with pytest.raises(RuntimeError, match="of the work"):
        in_threads(work, [7])
    assert calls == [7]


def printed_by(script):
    """Run a script in a process of its own, which is ended if it hangs."""
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, check=True)
    assert done.stdout, done.stderr
    return list(map(float, done.stdout.split()))


LATE = """
import threading
import numpy as np
import r2dpjax as r2

def work():
    threading.main_thread().join()
    print(*r2.epsilon(r2.Gaussian([2.0, 2.0, 2.0]), 1e-5, 4, "pld")[::2])
    print(r2.optimize(r2.Usefulness(0.1), np.full(5000, 5.0)).value[-1])
    print(r2.sweep(r2.Usefulness, [5.0], gamma=0.1).value[0])
    print(r2.compare(r2.Usefulness(0.1), 5.0, family=None)["best_r2dp"].value)

threading.Thread(target=work).start()
"""

NESTED = """
import jax
import r2dpjax as r2

def metric(noise):
    with jax.ensure_compile_time_eval():
        cost = r2.epsilon(r2.Gaussian([2.0, 2.0, 2.0]), 1e-5, 4, "pld")[-1]
    return cost * r2.Usefulness(0.1)(noise)

print(r2.optimize(lambda noise: -metric(noise), 5.0, family=r2.PointMass).value)
"""

GAUSSIAN_EPSILON = 4.377178  # of σ = 1 at δ = 1e-5, from its closed form


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one_gets_its_answers():
    assert printed_by(LATE) == pytest.approx([GAUSSIAN_EPSILON] * 2 + [0.660051] * 3, rel=1e-4)


@pytest.mark.slow
def test_a_metric_can_ask_for_an_epsilon_while_it_is_traced():
    assert printed_by(NESTED) == pytest.approx([GAUSSIAN_EPSILON * np.expm1(-0.5)], rel=1e-4)
