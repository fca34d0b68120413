import contextlib
import json
import os
import signal
import socket
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from typer.testing import CliRunner

import seasonal_jax as sj
from benchmarks import ages
from seasonal_jax.cli.app import app
from seasonal_jax.files.sweeps.store import SweepStore

MODEL = sj.load_model("two_seasons_matrix")
GRID = {"clutch": np.linspace(1, 3, 20), "winter": np.linspace(0.1, 0.9, 500)}


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            scheduler_kwargs={"dashboard": False},
            worker_dashboard_address="127.0.0.1:0",
            **local,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def tasks_done(client):
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


@pytest.mark.slow
def test_a_cluster_gives_the_numbers_of_one_machine(client):
    before = tasks_done(client)
    result = sj.sweep(MODEL, "R0", GRID, client=client)
    xr.testing.assert_identical(result, sj.sweep(MODEL, "R0", GRID))
    assert all(count > before[worker] for worker, count in tasks_done(client).items())
    assert client.status == "running"


@pytest.mark.slow
def test_a_sweep_over_one_contact_resumes_on_a_cluster(client, tmp_path):
    model, path = sj.Compartments(**ages.with_strata(3)), tmp_path / "contacts.zarr"
    grid = {"usual[1, 2]": np.linspace(0, 4, 600)}
    whole = sj.sweep(model, "R0", grid, out=path).load()
    exact = ages.InSciPy(3, c0_1=4.0).reproduction_number()
    assert float(whole["R0"][-1]) == pytest.approx(exact, rel=1e-8)
    (path / "R0/c/0").unlink()
    before = sum(tasks_done(client).values())
    xr.testing.assert_allclose(sj.sweep(model, "R0", grid, out=path, client=client), whole, 1e-12)
    assert sum(tasks_done(client).values()) > before


@pytest.mark.slow
def test_an_address_serves_a_function_too(client):
    mean = 2.0
    result = sj.sweep(
        lambda beta: sj.Renewal(sj.Stages(beta, sj.Exponential(mean))),
        "R0",
        {"beta": [1, 2]},
        client=client.scheduler.address,
    )
    np.testing.assert_allclose(result["R0"], [2, 4])


@pytest.mark.slow
def test_the_command_takes_a_scheduler(client):
    before = sum(tasks_done(client).values())
    ranges = ["--vary", "clutch=1:3:5", "--vary", "winter=0.5"]
    options = ["--scheduler", client.scheduler.address, "--json"]
    result = CliRunner().invoke(app, ["sweep", "two_seasons_matrix", *ranges, *options])
    expected = sj.sweep(MODEL, "R0", {"clutch": np.linspace(1, 3, 5), "winter": [0.5]})
    assert json.loads(result.stdout)["R0"] == expected["R0"].values.tolist()
    assert sum(tasks_done(client).values()) > before


@pytest.mark.slow
def test_a_large_table_is_sent_in_parts(client, monkeypatch):
    monkeypatch.setattr("seasonal_jax.analysis.sweeps.cluster._MOST_VALUES_SHIPPED", 100)
    table = pd.DataFrame({name: np.resize(values, 701) for name, values in GRID.items()})
    result = sj.sweep(MODEL, "R0", table, client=client)
    xr.testing.assert_identical(result, sj.sweep(MODEL, "R0", table))


@pytest.mark.slow
def test_killing_a_worker_loses_nothing(client, tmp_path, monkeypatch):
    victim = next(iter(client.run(os.getpid).values()))
    write, written = SweepStore.write, []

    def write_then_kill(store, chunk, *results):
        write(store, chunk, *results)
        written.append(chunk)
        if len(written) == 3:
            os.kill(victim, signal.SIGKILL)

    monkeypatch.setattr(SweepStore, "write", write_then_kill)
    result = sj.sweep(MODEL, "R0", GRID, out=tmp_path / "a.zarr", client=client)
    xr.testing.assert_equal(result, sj.sweep(MODEL, "R0", GRID))
    assert len(set(written)) == len(written) > 3


def test_an_unreachable_scheduler_is_refused_before_anything_is_written(tmp_path):
    with socket.socket() as reserved:  # Bound and not listening, so nothing else can be there.
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(sj.InputError, match=f"Cannot reach a Dask scheduler at '{address}'"):
            sj.sweep(MODEL, "R0", GRID, out=tmp_path / "a.zarr", client=address)
    assert not list(tmp_path.iterdir())


NODE = """
import asyncio, sys, types
from distributed import Scheduler, Worker

package, *scheduler = sys.argv[1:]
if package != "ours":  # None makes the import fail.
    other = types.SimpleNamespace(__version__=package)
    sys.modules["seasonal_jax"] = None if package == "none" else other

async def serve():
    local = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    node = await (Worker(*scheduler, nthreads=1, **local) if scheduler else Scheduler(**local))
    print(node.address, flush=True)
    await asyncio.to_thread(sys.stdin.read)
    await node.close()

asyncio.run(serve())
"""


@contextlib.contextmanager
def node(package, *scheduler):
    """The address of a scheduler, or of a worker for one. It ends when its input is closed."""
    command = [sys.executable, "-c", NODE, package, *scheduler]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        yield process.stdout.readline().decode().strip()


@pytest.fixture(scope="module")
def bare_scheduler():
    with node("none") as address:
        yield address


@pytest.mark.parametrize(
    ("package", "fault"), [("none", "cannot import what"), ("0.0.1", "has seasonal_jax 0.0.1")]
)
def test_a_worker_without_this_version_is_named_with_the_remedy(bare_scheduler, package, fault):
    with node(package, bare_scheduler) as worker:
        message = f"worker at {worker} {fault}.*install seasonal_jax {sj.__version__}"
        with pytest.raises(sj.InputError, match=message):
            sj.sweep(MODEL, "R0", GRID, client=bare_scheduler)


def test_the_scheduler_needs_no_package_and_a_model_may_hold_functions(bare_scheduler):
    model = sj.Renewal(sj.KernelFunction(lambda x: 0.1 * x, support=6))
    with node("ours", bare_scheduler):
        result = sj.sweep(model, "R0", {"kernel.multiplier": [1, 2]}, client=bare_scheduler)
    np.testing.assert_allclose(result["R0"], [1.8, 3.6], rtol=1e-10)
