"""Tune a lasso's strength by the gradient of a validation loss, taken through `solve`."""

import jax
import jax.numpy as jnp
from sklearn.datasets import load_diabetes

import sgdkit as sk
from examples.common import size

A, b = load_diabetes(return_X_y=True)
A, b = A / A.std(0), b / b.std()
validation = sk.LinearModel(A[40:], b[40:], sk.losses.Squared(), intercept=True)


@jax.jit
@jax.value_and_grad
def validation_loss(log_strength):
    penalty = sk.penalties.L1(jnp.exp(log_strength))
    training = sk.LinearModel(A[:40], b[:40], sk.losses.Squared(), intercept=True, penalty=penalty)
    return validation.value(sk.solve(training).x)


log_strength = jnp.log(jnp.float32(0.3))
for step in range(size(40) + 1):
    loss, slope = validation_loss(log_strength)
    if step % 10 == 0:
        print(f"strength {jnp.exp(log_strength):.4f}: validation loss {loss:.4f}")
    log_strength -= 5 * slope
