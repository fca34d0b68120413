"""What is compiled, and when."""

import gc
import os
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import seasonal_jax as sj
from benchmarks import ages
from seasonal_jax.analysis.summary import summarise
from seasonal_jax.models.named.description import from_description
from seasonal_jax.numerics import compiled, disk_cache, xla
from seasonal_jax.numerics.attempts import Attempt, Estimate
from seasonal_jax.numerics.driver import cascade
from tests.compilation import compilations

TRACED = []


def easy(x):
    return Estimate(2 * x, 0.0, jnp.where(x > 0, 0, 2), 1)


def hard(x):
    TRACED.append(x)
    # Large enough that XLA shares it among its threads.
    matrix = jnp.full((300, 300), x / 300)
    return Estimate((matrix @ matrix).sum() / 300, 0.0, 0, 2)


def twice_or_square(x):
    return cascade([Attempt(easy, vectorised=True), Attempt(hard)], x).value


@pytest.mark.skipif(not xla.TUNED, reason="Without the tuning, jit compiles every method.")
def test_under_jit_a_fallback_waits_until_it_is_needed():
    solve = jax.jit(jax.vmap(jax.value_and_grad(twice_or_square)))
    TRACED.clear()
    np.testing.assert_allclose(solve(np.array([1.0, 3.0])), [[2, 6], [2, 2]])
    assert not TRACED
    with ThreadPoolExecutor(8) as threads:
        results = list(threads.map(solve, np.tile([1.0, -3.0], (32, 1))))
    np.testing.assert_allclose(results, [[[2, 9], [2, -6]]] * 32)
    assert len(TRACED) == 1


def test_an_export_holds_every_method():
    exported = jax.export.export(jax.jit(twice_or_square))(np.float64(1))
    assert "callback" not in exported.mlir_module()
    assert exported.call(np.float64(-3)) == pytest.approx(9)


@pytest.mark.parametrize("function", [sj.reproduction_number, sj.final_size])
def test_other_values_compile_nothing(function):
    function(sj.load_model("flu_seir"))
    with compilations() as later:
        function(sj.load_model("flu_seir").with_parameters(eps=0.3, latent=2))
    assert not later


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"disease_free": {"X": 1}}, r"\[disease_free\] X: There is no compartment"),
        ({"infected": [f"E{i}" for i in range(6)]}, "is missing"),
        ({"parameters": ages.VALUES | {"beta": -1}}, "negative"),
    ],
)
def test_bad_input_is_refused_before_anything_is_compiled(changes, message):
    description = {k: v for k, v in (ages.description(6) | changes).items() if v is not None}
    with compilations() as seen, pytest.raises(sj.InputError, match=message):
        summarise(from_description(description))
    assert not seen


def test_old_programs_are_freed_when_memory_maps_run_short(monkeypatch):
    monkeypatch.setattr(compiled, "_entries", type(compiled._entries)())
    monkeypatch.setattr(compiled, "_share_of_maps_used", lambda: len(compiled._entries) / 16)
    programs = []
    for size in range(1, 13):
        monkeypatch.setattr(compiled, "_next_count", 0.0)
        programs.append(weakref.ref(compiled.program(jnp.sum, np.ones(size), effort="least")))
    gc.collect()
    assert programs[-1]() is not None and sum(each() is not None for each in programs) <= 9
    assert compiled.run(jnp.sum, np.ones(2), effort="least") == 2


def test_a_users_own_class_is_never_stored(monkeypatch, tmp_path):
    class Longer(sj.Exponential):
        pass

    monkeypatch.setattr(disk_cache, "folder", lambda: tmp_path)
    first, same, *others = map(
        disk_cache.path_for, [*map(sj.Exponential, (1.0, 1.0, 2.0)), sj.Fixed(1.0)]
    )
    assert first == same and first not in others
    assert disk_cache.path_for(Longer(1.0)) is None


def test_the_store_of_programs_is_bounded(monkeypatch, tmp_path):
    monkeypatch.setattr(disk_cache, "_MOST_BYTES", 3000)
    for number in range(5):
        disk_cache.write(tmp_path / str(number), bytes(900))
        os.utime(tmp_path / str(number), (number, number))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["2", "3", "4"]


@pytest.mark.slow
@pytest.mark.skipif(not xla.TUNED, reason="Without the tuning, no program is stored whole.")
def test_a_second_summary_neither_traces_nor_imports_the_algebra(tmp_path):
    script = """
import sys, seasonal_jax as sj
from seasonal_jax.analysis.summary import summarise
found = summarise(sj.load_model("measles_school_terms").with_parameters(beta=float(sys.argv[1])))
print(found.findings["R0"].value, "sympy" in sys.modules or "diffrax" in sys.modules)
"""
    settings = {"env": os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}, "text": True}
    first, second = (
        subprocess.check_output([sys.executable, "-c", script, beta], **settings).split()
        for beta in ("3", "6")
    )
    assert float(second[0]) == pytest.approx(2 * float(first[0]), rel=1e-8)
    assert (first[1], second[1]) == ("True", "False")
