"""What importing the package does to JAX, seen from a new process."""

import os
import subprocess
import sys

import pytest

SETTINGS = "print({k: v for k, v in jax.config.values.items() if k != 'jax_enable_x64'})"


def run(code, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"} | variables
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("imports", ["jax, seasonal_jax", "seasonal_jax, jax"])
def test_import_turns_float64_on_and_changes_nothing_else(imports):
    shown = run(f"import os, {imports}; print(jax.numpy.ones(1).dtype); {SETTINGS}").stdout
    assert shown == "float64\n" + run(f"import jax; {SETTINGS}").stdout


def test_float32_is_refused_with_the_remedy():
    model = "sj.Renewal(sj.Stages(2.0, sj.Exponential(1.0)))"
    failed = run(f"import seasonal_jax as sj; sj.reproduction_number({model})", JAX_ENABLE_X64="0")
    assert failed.returncode == 1
    assert "JAX_ENABLE_X64" in failed.stderr.splitlines()[-1]
