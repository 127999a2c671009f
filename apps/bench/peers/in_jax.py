"""mlp, events, recurrent and speech in JAX, as Spyx runs such networks."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from data import four_batches
from timing import Result, timed


def train_jax(workload: str) -> Result:
    """One compiled step, with a scan over time. It uses all cores."""

    @jax.custom_jvp
    def spike(margin: Any) -> Any:
        return (margin > 0).astype(jnp.float32)

    spike.defjvps(lambda tangent, _, margin: tangent / (1 + (jnp.pi * margin) ** 2))

    def lif(drive: Any, loop: Any = None) -> Any:
        def cell(state: Any, current: Any) -> Any:
            v = 0.9 * state[1] + current + (0 if loop is None else state[0] @ loop)
            s = spike(v - 1)
            return (s, v * (1 - jax.lax.stop_gradient(s))), s

        return jax.lax.scan(cell, (jnp.zeros_like(drive[0]),) * 2, drive)[1]

    def adaptive(x: Any, feed: Any, loop: Any, p: Any, norm: Any) -> Any:
        x = x @ feed
        drive = 4 * ((x - x.mean((0, 1))) * jax.lax.rsqrt(x.var((0, 1)) + 1e-5) * norm[0] + norm[1])
        alpha, beta = jnp.exp(-1 / (2 + 8 * p[0])), jnp.exp(-1 / (10 + 50 * p[1]))

        def cell(state: Any, current: Any) -> Any:
            s, v, w = state
            v = alpha * v + (1 - alpha) * (current + s @ loop - w)
            s = spike(v - 1)
            v = v * (1 - jax.lax.stop_gradient(s))
            return (s, v, beta * w + (1 - beta) * (5 * p[2] * v + 10 * p[3] * s)), s

        return jax.lax.scan(cell, (jnp.zeros_like(drive[0]),) * 3, drive)[1]

    random = np.random.default_rng(0)
    draw = lambda *shape: jnp.array(random.uniform(-1, 1, shape) / shape[0] ** 0.5, jnp.float32)
    if workload == "speech":
        weights = [
            [
                draw(n, 128),
                draw(128, 128),
                jnp.array(random.random((4, 128)), jnp.float32),
                jnp.eye(2)[0][:, None] * jnp.ones(128),
            ]
            for n in (40, 128)
        ] + [draw(128, 10), draw(10)]
        logits = lambda w, x: (adaptive(adaptive(x, *w[0]), *w[1]) @ w[2] + w[3]).mean(0)
    elif workload == "recurrent":
        weights = [draw(2312, 256), draw(256), draw(256, 256), draw(256, 10), draw(10)]
        logits = lambda w, x: (lif(x @ w[0] + w[1], w[2]) @ w[3] + w[4]).mean(0)
    else:
        weights = [
            draw(784 if workload == "mlp" else 2312, 512),
            draw(512),
            draw(512, 10),
            draw(10),
        ]
        logits = lambda w, x: lif(lif(x @ w[0] + w[1]) @ w[2] + w[3]).sum(0)

    @partial(jax.jit, donate_argnums=0)
    def step(state: Any, x: Any, labels: Any) -> Any:
        w, m, v, t = state
        if workload == "mlp":
            x = jax.random.bernoulli(jax.random.key(t), x, (25, *x.shape)).astype(jnp.float32)
        g = jax.grad(
            lambda w: -jax.nn.log_softmax(logits(w, x))[jnp.arange(len(labels)), labels].mean()
        )(w)
        m, v = (
            jax.tree.map(lambda m, g: 0.9 * m + 0.1 * g, m, g),
            jax.tree.map(lambda v, g: 0.999 * v + 0.001 * g * g, v, g),
        )
        adam = lambda w, m, v: w - 1e-3 * m / (1 - 0.9**t) / (jnp.sqrt(v / (1 - 0.999**t)) + 1e-8)
        return jax.tree.map(adam, w, m, v), m, v, t + 1

    batches = [
        (jnp.array(x.flatten(min(2, x.dim() - 1)).numpy()), jnp.array(y.numpy()))
        for x, y in four_batches(workload)
    ]
    state = [
        (
            weights,
            jax.tree.map(jnp.zeros_like, weights),
            jax.tree.map(jnp.zeros_like, weights),
            jnp.array(1),
        )
    ]

    def work() -> None:
        for batch in batches:
            state[0] = step(state[0], *batch)
        jax.block_until_ready(state)

    return timed("samples_per_s", 4 * len(batches[0][1]), work)
