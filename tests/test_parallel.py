"""Workers, progress bars, interrupts and start-up."""

import _thread
import os
import shutil
import subprocess
import sys
from pathlib import Path

import joblib
import numba
import numpy as np
import pandas as pd
import pytest
import threadpoolctl

import npqr
from npqr import _threads as parallel
from npqr.smoothing import _jit


def job(n_jobs=None, n=6000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(n)})
    data["y"] = np.sin(6 * data.x) + rng.standard_normal(n)
    results = npqr.LocalQuantReg.from_formula("y ~ x", data).fit([0.3, 0.7], n_jobs=n_jobs)
    test = results[0.3].test_fit("y ~ np.sin(6 * x)", reps=299, rng=0)
    return results.corridor(rng=0).summary_frame().assign(pvalue=test.pvalue)


def test_threads_do_not_change_the_result():
    pd.testing.assert_frame_equal(job(1, 30_000), job(2, 30_000), check_exact=True)


def test_dask_workers_do_the_work_and_give_the_same_result():
    distributed = pytest.importorskip("distributed")
    expected = job(1)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(2, **options) as cluster, distributed.Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            found = job()
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(executed.values()) >= 4
    pd.testing.assert_frame_equal(found, expected, rtol=1e-12)


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), (None, False)])
def test_progress_can_be_forced_and_is_off_without_a_terminal(capsys, progress, shown):
    x = np.linspace(0, 1, 200)
    npqr.LocalMeanReg(np.sin(50 * x), x).fit(bandwidth=0.2, progress=progress).corridor(rng=0)
    assert ("simulating" in capsys.readouterr().err) == shown


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_an_interrupt_stops_the_remaining_tasks(n_jobs):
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
    found = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment)
    assert float(found) == pytest.approx(20.5)
    assert not list(tmp_path.rglob("*.nbi"))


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
