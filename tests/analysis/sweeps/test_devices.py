import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray as xr

import seasonal_jax as sj
from benchmarks import ages
from seasonal_jax.analysis.quantities import Quantity
from seasonal_jax.analysis.sweeps.job import Job
from seasonal_jax.analysis.sweeps.kernel import Kernel
from seasonal_jax.numerics import compiled

ON_FOUR_DEVICES = """
import sys, jax, numpy as np, seasonal_jax as sj
from seasonal_jax.analysis.sweeps import kernel

call, used = kernel.Kernel.__call__, set()

def recording(self, *arguments):
    used.update(jax.tree.leaves(self.compiled.output_shardings)[0].device_set)
    return call(self, *arguments)

kernel.Kernel.__call__ = recording
model, quantity, parameter, out = sys.argv[1:]
sj.sweep(sj.load_model(model), quantity, {parameter: np.linspace(-0.1, 1.1, 1203)}, out=out)
assert len(used) == 4
"""


@pytest.mark.filterwarnings("ignore:.*points failed")
@pytest.mark.parametrize(
    ("model", "quantity", "parameter"),
    [
        ("plain_sir", "R0", "beta"),
        pytest.param("h1n1_sir", "final_size", "eps", marks=pytest.mark.slow),
    ],
)
def test_four_devices_give_the_numbers_of_one(tmp_path, model, quantity, parameter):
    command = [sys.executable, "-c", ON_FOUR_DEVICES, model, quantity, parameter, tmp_path / "a.nc"]
    devices = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run(command, env=os.environ | devices, check=True)
    expected = sj.sweep(sj.load_model(model), quantity, {parameter: np.linspace(-0.1, 1.1, 1203)})
    xr.testing.assert_allclose(sj.load_sweep(tmp_path / "a.nc"), expected, rtol=1e-13, atol=0)
    assert expected.attrs["failed"] == 101


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("seis_fixed_latency", "reproduction_number"),
        ("flu_seir", "growth_rate"),
        ("h1n1_sir", "final_size"),
    ],
)
def test_default_paths_lower_for_cuda_with_no_host_callback(as_on_a_gpu, name, function):
    model = sj.load_model(name)
    parameter = next(iter(model.parameters))

    def value(x):
        return getattr(sj, function)(model.with_parameters(**{parameter: x}))

    assert not unfit_for_cuda(jax.vmap(jax.value_and_grad(value)), np.zeros(8))


def unfit_for_cuda(function, *arrays):
    """What the function, lowered for CUDA, asks of the host or of the CPU's compiler."""
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arrays).mlir_module()
    targets = " ".join(re.findall(r"custom_call @(\w+)", text))
    return re.findall("callback|lapack|geev", targets) + re.findall(r"xla_cpu\w+", text)


def lowered_for_cuda(function, *arguments, effort):
    skeleton, arrays = compiled.split(arguments)
    return unfit_for_cuda(lambda *arrays: function(*skeleton.build(arrays)), *arrays)


def first_solver(name, quantity, gradient=False):
    model = sj.load_model(name)
    varied = (next(iter(model.parameters)),)
    return Job(model, [Quantity(quantity)], varied, varied * gradient)._solvers[0]


@pytest.mark.parametrize(
    ("name", "quantity", "side_by_side"),
    [
        ("seis_fixed_latency", "R0", True),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("h1n1_sir", "final_size", True),
                ("flu_seir", "growth_rate", True),
                ("two_seasons_matrix", "R0", True),
                ("two_harmonics_weibull", "R0", False),
                ("seasonal_mosquitoes", "R0", False),
                ("delayed_seir", "final_size", False),
            ]
        ),
    ],
)
def test_the_kernel_of_a_sweep_lowers_for_cuda(
    as_on_a_gpu, monkeypatch, name, quantity, side_by_side
):
    solver = first_solver(name, quantity, gradient=True)
    monkeypatch.setattr(compiled, "program", lowered_for_cuda)
    kernel = Kernel(solver.work(solver.attempts[0]))
    assert kernel.compiled == []
    assert kernel.in_turn != side_by_side
    assert kernel.width > 256 if side_by_side else kernel.width == 16


@pytest.mark.slow
@pytest.mark.parametrize("quantity", ["R0", "final_size"])
def test_a_sweep_over_one_contact_lowers_for_cuda_as_a_batch(as_on_a_gpu, monkeypatch, quantity):
    model = sj.Compartments(**ages.with_strata(8))
    solver = Job(model, [Quantity(quantity)], ("school[1, 2]",))._solvers[0]
    monkeypatch.setattr(compiled, "program", lowered_for_cuda)
    kernel = Kernel(solver.work(solver.attempts[0]))
    assert kernel.compiled == [] and not kernel.in_turn and kernel.width > 256


def test_final_sizes_of_compartments_run_side_by_side_only_on_a_gpu(request):
    assert not first_solver("h1n1_sir", "final_size").attempts[0].vectorised
    request.getfixturevalue("as_on_a_gpu")
    assert first_solver("h1n1_sir", "final_size").attempts[0].vectorised
