"""Full-order Euler-Maruyama in diffrax: float64, jit and vmap, on its cheapest Brownian path."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np

from benchmarks import peers

jax.config.update("jax_enable_x64", True)


def sadr() -> tuple[Callable, Callable]:
    model = peers.Sadr()
    return (lambda t, x, _: model.A @ x + 0.01 * jnp.sin(x)), (lambda t, x, _: jnp.asarray(model.B))


def projected() -> tuple[Callable, Callable]:
    def project(t: Any, v: Any) -> Any:
        normal = jnp.array([jnp.cos(t), jnp.sin(t), -1.0])
        return (jnp.eye(3) - jnp.outer(normal, normal) / 2) @ v

    def drift(t: Any, x: Any, _: None) -> Any:
        others = 0.6 * (x[0] - x[1]) - 0.5 * x[2]
        return project(t, jnp.array([0.6 * (jnp.sin(x[0]) - jnp.sin(x[1])) - 0.5 * x[2], others, others]))

    def noise(t: Any, x: Any, _: None) -> Any:
        return jnp.sqrt(1 + 2 * jnp.linalg.norm(x)) * project(t, peers.Projected.COLUMNS)

    return drift, noise


def solvers(name: str, X: np.ndarray, m: int, steps: int, dt: float) -> dict[str, Callable[[], Any]]:
    """Calls that take `steps` steps from X, compiled: one solve for each particle, and one for them all."""
    drift, noise = {"sadr": sadr, "projected": projected}[name]()

    def solve(drift: Callable, noise: Callable, x: Any, shape: tuple[int, ...], key: Any) -> Any:
        path = diffrax.UnsafeBrownianPath(shape, key)
        terms = diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(noise, path))
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": steps, "throw": False}
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0.0, steps * dt, dt, x, **options).ys[0]

    def each(rows: Any, key: Any) -> Any:
        keys = jax.random.split(key, len(rows))
        return jax.vmap(lambda x, key: solve(drift, noise, x, (m,), key))(rows, keys)

    def together(columns: Any, key: Any) -> Any:
        increments = jax.ShapeDtypeStruct((m, columns.shape[1]), jnp.float64)

        def operator(t: Any, X: Any, _: None) -> Any:
            product = jax.vmap(lambda x, dw: noise(t, x, None) @ dw, 1, 1)
            return lineax.FunctionLinearOperator(lambda dW: product(X, dW), increments)

        return solve(jax.vmap(drift, (None, 1, None), 1), operator, columns, increments.shape, key)

    def compiled(function: Callable, start: np.ndarray) -> Callable[[], Any]:
        arguments = jnp.asarray(start), jax.random.key(0)
        ready = jax.jit(function).lower(*arguments).compile()
        return lambda: ready(*arguments).block_until_ready()

    return {"diffrax, a solve each": compiled(each, X.T), "diffrax, one solve": compiled(together, X)}
