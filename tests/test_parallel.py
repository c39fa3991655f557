"""Workers, progress bars, interrupts and start-up."""

import _thread
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import every_model as models
import joblib
import numba
import numpy as np
import pandas as pd
import pytest
import threadpoolctl

import npqr
from npqr import _threads as parallel
from npqr.core import _jit
from npqr.core.smoother import Smoother


def job(n_jobs=None, n=6000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(n)})
    data["y"] = np.sin(6 * data.x) + rng.standard_normal(n)
    results = npqr.LocalQuantReg.from_formula("y ~ x", data).fit([0.3, 0.7], n_jobs=n_jobs)
    test = results[0.3].test_fit("y ~ np.sin(6 * x)", reps=299, rng=0)
    return results.corridor(rng=0).summary_frame().assign(pvalue=test.pvalue)


def test_threads_do_not_change_the_result():
    pd.testing.assert_frame_equal(job(1, 30_000), job(2, 30_000), check_exact=True)


def everything():
    """A figure from each kind of task, with a formula that plain pickle cannot carry."""
    data, draws, found = models.sample(), {"reps": 299, "rng": 0}, {}
    scope = {"eval_env": {"same": lambda v: v}}
    fits = {}
    for kind in models.MODELS:
        levels = {"q": [0.4, 0.6]} if kind in ("LocalQuantReg", models.EFFECT) else {}
        model = models.build(kind, "y ~ same(x)", data, **scope)
        fits[kind] = models.run(kind, model, None, **levels)
        found[kind] = fits[kind].predict()
        if kind in models.BANDED:
            found[kind, "corridor"] = models.corridor(fits[kind], **draws).mean_width
    local, effect = fits["LocalQuantReg"][0.4], fits[models.EFFECT]
    found["bootstrap"] = local.corridor(method="bootstrap", **draws).mean_width
    tests = [local.test_fit("y ~ x", **draws), local.test_shape("concave", **draws)]
    tests += [effect.test_zero(**draws), effect.test_constant(**draws)]
    tests += [effect.test_dominance(**draws)]
    for method in ("mlp", "zheng", "he_zhu", "csg"):
        tests.append(npqr.lack_of_fit("y ~ x + z", models.sample(300), method=method, **draws))
    return found | {k: [test.statistic, test.critical_value()] for k, test in enumerate(tests)}


@pytest.fixture(scope="module")
def expected():
    with joblib.parallel_config(n_jobs=1):
        return everything()


def assert_same(found, expected):
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, rtol=1e-10, err_msg=str(name))


@pytest.mark.parametrize("backend", ["threading", "sequential", "loky", "multiprocessing"])
def test_every_backend_gives_the_same_results(backend, expected, monkeypatch):
    monkeypatch.setattr(parallel, "_WORTH_THREADS", 0)
    with joblib.parallel_config(backend=backend, n_jobs=2):
        assert_same(everything(), expected)
        seen = parallel.run(lambda: (os.getpid(), parallel._SETTINGS.get()), [()] * 2, 1e9, "")
    here = backend in ("threading", "sequential")
    assert [(pid == os.getpid(), settings) for pid, settings in seen] == [(here, (1, False))] * 2


def test_dask_workers_do_the_work_and_give_the_same_results(expected):
    distributed = pytest.importorskip("distributed")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(2, **options) as cluster, distributed.Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            found = everything()
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(executed.values()) >= 4
    assert_same(found, expected)


def test_dask_sees_an_array_that_changed_in_place():
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "dashboard_address": None}
    values = np.ones(100_000)
    with distributed.Client(n_workers=2, **options), joblib.parallel_config("dask"):
        for total in (1e5, 1e5, 2e5):
            values[:] = total / 1e5
            assert parallel.run(np.sum, [(values,)] * 6, 1e9, "") == [total] * 6


def test_dask_tasks_keep_their_options_and_run_inside_a_worker_alone():
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "dashboard_address": None, "threads_per_worker": 1}

    def where(_):
        return distributed.get_worker().address

    def nested():
        return where(0), parallel.run(where, [(0,)] * 3, 1e9, "")

    with distributed.Client(n_workers=2, host="127.0.0.1", protocol="tcp", **options) as client:
        chosen = next(iter(client.scheduler_info()["workers"]))
        with joblib.parallel_config("dask", workers=[chosen]):
            assert set(parallel.run(where, [(np.ones(100_000),)] * 6, 1e9, "")) == {chosen}
        with joblib.parallel_config("dask"):
            found = joblib.Parallel(timeout=30)(joblib.delayed(nested)() for _ in range(4))
    assert all(set(inner) == {outer} for outer, inner in found)


@pytest.fixture
def interrupts():
    """A shell's background jobs start with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_an_interrupt_reaches_nested_tasks_and_a_long_compiled_call(interrupts):
    steps, release = [], threading.Event()

    def step(k):
        steps.append(k)
        if len(steps) == 5:
            _thread.interrupt_main()
        time.sleep(0.002)

    def task():
        return parallel.run(step, [(k,) for k in range(5000)], 1e9, "")

    with pytest.raises(KeyboardInterrupt), parallel.execution(2, False):
        parallel.run(task, [(), ()], 1e9, "")
    assert len(steps) < 2500
    with pytest.raises(KeyboardInterrupt):
        parallel.interruptible(lambda: (_thread.interrupt_main(), release.wait(60)))
    (left,) = [thread for thread in threading.enumerate() if thread.name == "npqr"]
    release.set()
    left.join()


def threads_used(count, n_jobs=None, work=1e9):
    """The threads, other than this one, that ran tasks which only finish `count` at a time."""
    together = threading.Barrier(count, timeout=30)

    def task():
        together.wait()
        return threading.current_thread()

    with parallel.execution(n_jobs, False):
        seen = set(parallel.run(task, [()] * 4 * count, work, ""))
    return len(seen - {threading.current_thread()})


def test_the_default_is_all_cores_for_large_jobs_and_no_thread_for_small_ones():
    cores = joblib.cpu_count()
    assert threads_used(cores) == (cores if cores > 1 else 0)
    assert threads_used(1, work=1e5) == 0


@pytest.mark.skipif(joblib.cpu_count() == 1, reason="there is one core")
def test_a_large_fit_with_default_arguments_runs_its_levels_together(monkeypatch):
    x = np.linspace(0, 1, 20_000)
    seen = meeting(monkeypatch, parallel, "_alone")
    npqr.LocalQuantReg(np.sin(5000 * x), x).fit([0.3, 0.7], bandwidth=0.1)
    assert len(seen) >= 2


@pytest.mark.parametrize(
    ("config", "n_jobs", "threads"),
    [
        ({"n_jobs": 1}, None, 0),
        ({"n_jobs": 3}, None, 3),
        ({"n_jobs": 1}, 3, 3),
        ({"n_jobs": 3}, 1, 0),
        ({"n_jobs": 3, "prefer": "threads"}, None, 3),
        ({"n_jobs": 3, "backend": "threading"}, None, 3),
        ({"n_jobs": 3, "backend": "loky", "require": "sharedmem"}, None, 3),
        ({"n_jobs": 1, "backend": "loky"}, None, 0),
        ({"backend": "sequential"}, None, 0),
    ],
)
def test_the_argument_comes_first_and_then_joblibs_configuration(config, n_jobs, threads):
    with joblib.parallel_config(**config):
        assert threads_used(threads or 1, n_jobs) == threads


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_a_joblib_worker_starts_no_threads_unless_asked(backend):
    calls = [joblib.delayed(threads_used)(1), joblib.delayed(threads_used)(3, n_jobs=3)]
    with joblib.parallel_config(backend=backend, n_jobs=2):
        assert joblib.Parallel()(calls) == [0, 3]


def meeting(monkeypatch, owner, name):
    """Hold the first call of a function in each of two threads until the other's has started."""
    together, seen, function = threading.Barrier(2, timeout=30), [], getattr(owner, name)

    def held(*args, **kwargs):
        if len(seen) < 2:
            seen.append(threading.current_thread())
            together.wait()
        return function(*args, **kwargs)

    monkeypatch.setattr(owner, name, held)
    return seen


def test_two_levels_compute_their_lazy_attributes_at_once(monkeypatch):
    model = models.build("LocalQuantReg", "y ~ x", models.sample())
    levels = [model.fit(q, bandwidth=3) for q in (0.3, 0.7)]
    seen = meeting(monkeypatch, Smoother, "fit")
    with ThreadPoolExecutor(2) as pool:
        low, high = pool.map(lambda results: results.fittedvalues, levels)
    assert len(set(seen)) == 2 and (low < high).all()


def test_a_tasks_error_reaches_the_caller_and_leaves_no_thread():
    with pytest.raises(IndexError), parallel.execution(2, False):
        parallel.run([1, 2].__getitem__, [(0,), (5,), (1,)], 1e9, "")
    assert "npqr" not in [thread.name for thread in threading.enumerate()]


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), (None, False)])
def test_progress_can_be_forced_and_is_off_without_a_terminal(capsys, progress, shown):
    x = np.linspace(0, 1, 200)
    npqr.LocalMeanReg(np.sin(50 * x), x).fit(bandwidth=0.2, progress=progress).corridor(rng=0)
    assert ("simulating" in capsys.readouterr().err) == shown


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_an_interrupt_stops_the_remaining_tasks(n_jobs, interrupts):
    started = []

    def task(k):
        started.append(k)
        if k == 5:
            _thread.interrupt_main()
        return np.sort(np.random.default_rng(k).random(300_000))[0]

    with pytest.raises(KeyboardInterrupt), parallel.execution(n_jobs, False):
        parallel.run(task, [(k,) for k in range(5000)], 1e9, "test")
    assert len(started) < 2500


def test_compiling_works_where_no_cache_can_be_written(monkeypatch):
    def njit(cache=False, **options):
        if cache:
            raise RuntimeError("cannot cache function: no locator available")
        return real(**options)

    real = numba.njit
    monkeypatch.setattr(numba, "njit", njit)
    assert _jit.compiled(lambda x: 2 * x)(21.0) == 42


def test_the_users_own_functions_compile_as_they_would_without_npqr(capsys):
    made = {}
    exec("def more(a): return [a, a + 1]", made)  # it has no module, and allocates
    assert numba.njit(made["more"])(1) == [1, 2]
    assert "npqr" not in capsys.readouterr().err


def test_compiled_code_counts_no_references():
    with pytest.raises(numba.NumbaError, match="NRT"):
        _jit.compiled(lambda n: np.empty(n).size)(3)


def test_importing_leaves_the_heavy_modules_alone():
    code = (
        "import sys, npqr; print({'matplotlib', 'scipy.stats', 'statsmodels', 'joblib'} & "
        "set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_an_installation_with_nowhere_to_cache_still_fits(tmp_path):
    """A file stands where each cache folder would go, which stops even a superuser."""
    package = tmp_path / "npqr"
    shutil.copytree(Path(npqr.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    for folder in [package, *(path for path in package.iterdir() if path.is_dir())]:
        (folder / "__pycache__").touch()
    nowhere = str(package / "__pycache__" / "cache")
    names = ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR")
    script = (
        f"import npqr; x = list(range(50)); assert npqr.__file__.startswith({str(package)!r}); "
        "print(npqr.LocalMeanReg(x, x).fit(bandwidth=9).predict([20.5]).item())"
    )
    environment = os.environ | dict.fromkeys(names, nowhere) | {"PYTHONPATH": str(tmp_path)}
    command = [sys.executable, "-c", script]
    found = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert float(found.stdout) == pytest.approx(20.5) and found.stderr.count("compiling") == 1
    assert not list(tmp_path.rglob("*.nbi")) and "NUMBA_CACHE_DIR" in found.stderr


def test_matrix_threads_are_held_during_a_call_and_given_back():
    def threads():
        pools = parallel._ONE_MATRIX_THREAD._pools.select(user_api="blas").info()
        return {pool["num_threads"] for pool in pools}

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        with pytest.raises(KeyError), parallel.execution(2, False):
            assert parallel.run(threads, [(), ()], 1e9, "") == [{1}, {1}]
            assert threads() == {1}
            raise KeyError
        assert threads() == before
