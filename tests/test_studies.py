"""The references and the bookkeeping on which the studies of accuracy rest."""

import importlib.util
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numpy as np
import pytest
from scipy.special import lambertw

from benchmarks import compartment_reference as reference
from benchmarks import compartment_study
from benchmarks.compartment_reference import Flow, System
from benchmarks.ledger import Ledger


@pytest.fixture(autouse=True)
def empty_ledger(monkeypatch, tmp_path):
    monkeypatch.setenv("SEASONAL_JAX_LEDGER", str(tmp_path))


def sir(p):
    S, R, I = range(3)

    def flows(t):
        return [Flow(S, I, p["beta"] * (1 + p["eps"] * np.cos(2 * np.pi * t)), I), Flow(I, R, 5.0)]

    pulses = [(0.3, [Flow(I, R, p["cull"])])]
    return System(np.array([1.0, 0]), 1, Flow(S, I, 0.01), flows, pulses=pulses, period=1.0)


def test_the_compartment_reference_against_closed_forms():
    values, exits = {"beta": 12.0, "eps": 0.8, "cull": 0.5, "start": 0.1}, 5 + np.log(2)
    found = [
        *reference.reproduction_number(sir, values, ("cull", ()))[:2],
        *reference.growth_rate(sir, values, ("cull", ())),
        *reference.final_size(sir, values | {"eps": 0.0, "cull": 0.0}, ("beta", ())),
    ]
    spared = -lambertw(-0.99 * 2.4 * np.exp(-2.4)).real / 2.4
    slope = spared * (1 - spared) / (1 - 2.4 * spared) / 5
    expected = [12 / exits, -24 / exits**2, 12 - exits, -2, 1 - spared, slope]
    values, doubts = np.transpose(found)
    np.testing.assert_allclose(values[::2], expected[::2], rtol=1e-11)
    np.testing.assert_allclose(values[1::2], expected[1::2], rtol=1e-7)
    assert (np.abs(values - expected) <= doubts)[::2].all()


def test_a_record_lasts_until_its_code_changes(tmp_path):
    def recalled(source, fresh):
        (tmp_path / "code.py").write_text(source)
        spec = importlib.util.spec_from_file_location("code", tmp_path / "code.py")
        return Ledger("study", importlib.util.module_from_spec(spec)).recall("case", lambda: fresh)

    assert [recalled("x = 1", 1), recalled("x = 1  # one", 2), recalled("x = 2", 3)] == [1, 1, 3]


def test_two_workers_share_the_kinds_and_both_see_all():
    ledger, done, started = Ledger("study"), [], {"a": Event(), "b": Event()}

    def compute(kind):
        started[kind].set()
        assert all(event.wait(10) for event in started.values())
        done.append(kind)
        return kind

    def worker(_):
        return sorted(ledger.share("ab", lambda kind: ledger.recall(kind, lambda: compute(kind))))

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(worker, range(2))) == [["a", "b"]] * 2
    assert sorted(done) == ["a", "b"]


@pytest.mark.slow
def test_a_slice_of_the_compartment_study():
    found = compartment_study.run("travel", range(2))
    assert [finding.outcome for finding in found] == ["right"] * 12
