"""Steps that are carried out together give what they give one by one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import ages
from seasonal_jax.models.spec.network import STATE
from seasonal_jax.symbolic.parser import parse
from seasonal_jax.symbolic.program import Graph, Program
from tests.compilation import operations

NAMES = [f"x{k}" for k in range(7)]


def random_text(random, depth):
    if not depth or random.random() < 0.15:
        return str(random.choice([*NAMES, "a", "t", "0.5", "3"]))
    parts = [random_text(random, depth - 1) for _ in range(3)]
    forms = ["({} + {} - {})", "{} * {} / (2 + {}^2)", "max({}, {}, {})", "sin({})", "(-{})"]
    return str(random.choice([*forms, "(1 + abs({}))^a"])).format(*parts)


@pytest.mark.parametrize("seed", range(3))
def test_random_expressions_with_their_gradients(seed):
    random, graph = np.random.default_rng(seed), Graph(["t", *NAMES])
    expressions = [parse(random_text(random, 2)) for _ in range(40)]
    program = Program(graph, [graph.expression(x.root, {}) for x in expressions], {"x": NAMES})
    x, others = random.random((7, 2, 1)), {"a": np.float64(1.3), "t": random.random(3)}

    def as_written(x):
        values = dict(zip(NAMES, x, strict=True)) | others
        return np.array([np.broadcast_to(each.evaluate(values), (2, 3)) for each in expressions])

    weights, direction = random.random((40, 2, 3)), random.random(x.shape)

    @jax.jit
    def together(x):
        values, pull_back = jax.vjp(lambda x: program({"x": x, **others}), x)
        return values, jnp.vdot(pull_back(weights)[0], direction)

    values, slope = together(x)
    assert not program.is_small
    np.testing.assert_allclose(values, as_written(x), rtol=1e-13, atol=1e-15)
    change = as_written(x + 1e-6 * direction) - as_written(x - 1e-6 * direction)
    assert slope == pytest.approx(np.vdot(weights, change) / 2e-6, rel=1e-7)


def test_a_rate_that_is_not_a_number_spoils_no_other():
    model = ages.model(6)
    state = np.array(model.initial_state())
    state[model.names.index("E2")] = np.nan
    rates = jax.jit(lambda state: model.flow_rates(0.0, state))(state)
    assert [f.label for f, x in zip(model.flows, rates, strict=True) if np.isnan(x)] == ["E2 -> I2"]


def test_the_program_does_not_grow_with_the_groups():
    def size(groups):
        model = ages.model(groups)
        inputs = model.parameters | {"season": 1.0, "terms": 1.0, STATE: np.ones(4 * groups)}
        return len(list(operations(jax.make_jaxpr(model.spec.rates)(inputs).jaxpr)))

    assert size(24) <= size(6) < 60
