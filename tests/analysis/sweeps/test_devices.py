import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray as xr

import seasonal_jax as sj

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
def test_default_paths_lower_for_cuda_with_no_host_callback(name, function):
    model = sj.load_model(name)
    parameter = next(iter(model.parameters))

    def value(x):
        return getattr(sj, function)(model.with_parameters(**{parameter: x}))

    export = jax.export.export(jax.jit(jax.vmap(jax.value_and_grad(value))), platforms=["cuda"])
    text = export(jax.ShapeDtypeStruct((8,), np.float64)).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert not [target for target in targets if re.search("callback|lapack|geev", target)]
