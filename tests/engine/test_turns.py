"""A step that is fused into one piece of code gives what it gave before, and only a safe one is fused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

from sae_jax.engine.compiled import compiled
from sae_jax.engine.turns import TRIED, fused, fused_loop, taking_turns

X = np.random.default_rng(0).uniform(0.1, 0.9, (3, 40))
GROUP = np.arange(40) % 7


def elementwise(x):
    functions = [special.gammaln, special.digamma, special.erf, special.erfc, special.erfinv, special.expit]
    functions += [jnp.log1p, jnp.expm1, jnp.tanh, jnp.sin, jnp.cos, jnp.arctan, jnp.floor, jax.lax.rsqrt]
    return sum(function(x) for function in functions) + x**x % 0.3


def arrays(x):
    products = x @ (x.T @ x) + jnp.einsum("ab,ac->abc", x, x).sum(1) + jnp.einsum("ab,ab->a", x, x)[:, None]
    return products + x.cumsum(1)[:, ::-1] + x[:, GROUP] + jnp.pad(x[:, 1:], ((0, 0), (1, 0))) + x.max(0)


def loops(x):
    noise = jax.random.normal(jax.random.wrap_key_data(np.uint32([0, 1])), x.shape)
    return jax.lax.fori_loop(
        0, 3, lambda i, x: jax.lax.cond(x[i, 0] > 0.5, lambda: x.at[i].set(noise[i]), lambda: x / 2), x
    )


SAFE = [elementwise, arrays, loops]
UNSAFE = {
    "sort": jnp.sort,
    "factor": lambda x: jnp.linalg.cholesky(x @ x.T),
    "scatter": lambda x: jax.grad(lambda x: (x[:, GROUP] ** 2).sum())(x),
    "within a loop": lambda x: jax.lax.map(jnp.sort, x),
    "large": lambda x: jnp.tile(x, 1000).sum(),
}


def in_turn(step, x):
    with taking_turns(True):
        return fused(step, x)


@pytest.mark.parametrize("step", [*SAFE, *UNSAFE.values()], ids=[*(x.__name__ for x in SAFE), *UNSAFE])
def test_a_step_is_fused_if_it_is_safe_and_gives_the_same(step):
    with jax.enable_x64(True):
        text = jax.jit(in_turn, static_argnums=0).lower(step, X).as_text()
        assert ("xla_cpu_small_call" in text) == (TRIED and step in SAFE)
        found = compiled(in_turn, (step,), (X,), jax.devices("cpu")[0])(X)
        np.testing.assert_allclose(found, jax.jit(step)(X), rtol=1e-12)


@pytest.mark.parametrize(("width", "safe"), [(400, True), (40_000, False)])
def test_a_loop_is_fused_by_the_size_of_one_step(width, safe):
    def loop(rows):
        return jax.lax.scan(lambda x, row: (jnp.tanh(x + row), x), rows[0], rows)[1]

    def chains(rows):
        return jax.vmap(lambda own: fused_loop(loop, own))(rows)

    rows = np.random.default_rng(1).normal(size=(2, 100, width))
    with jax.enable_x64(True):
        assert ("xla_cpu_small_call" in jax.jit(chains).lower(rows).as_text()) == (TRIED and safe)
        found = compiled(chains, (), (rows,), jax.devices("cpu")[0])(rows)
        np.testing.assert_allclose(found, jax.jit(jax.vmap(loop))(rows), atol=1e-12)


def test_vmapped_chains_are_left_alone():
    assert "xla_cpu_small_call" not in jax.jit(lambda x: fused(loops, x)).lower(X).as_text()
