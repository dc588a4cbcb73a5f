"""A small neural network as the index, trained through objectives.sls with Adam."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.stats import spearmanr

import jaxsemi as js

rng = np.random.default_rng(0)
x = rng.normal(size=(4000, 3))
truth = x[:, 0] * x[:, 1] + x[:, 2]
y = np.tanh(truth) + 0.2 * rng.normal(size=4000)
train, held_out = slice(2000), slice(2000, None)


def network(params, x):
    return jnp.tanh(x @ params["hidden"] + params["bias"]) @ params["output"]


def loss(params):
    index = network(params, x[train])
    # The link absorbs any scale, so fix it; otherwise the network would choose the bandwidth.
    return js.objectives.sls(index / index.std(), y[train], 0.2)


@jax.jit
def step(params, state):
    updates, state = optimizer.update(jax.grad(loss)(params), state)
    return optax.apply_updates(params, updates), state


shapes = {"hidden": (3, 16), "bias": (16,), "output": (16,)}
params = {name: jnp.asarray(0.5 * rng.normal(size=shape)) for name, shape in shapes.items()}
optimizer = optax.adam(0.02)
state = optimizer.init(params)
for _ in range(400):
    params, state = step(params, state)

agreement = abs(spearmanr(network(params, x[held_out]), truth[held_out]).statistic)
print(f"loss {loss(params):.3f} (the noise alone gives 0.040)")
print(f"rank correlation with the true index on held-out rows: {agreement:.3f}")
