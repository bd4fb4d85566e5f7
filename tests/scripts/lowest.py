"""One problem, on the lowest releases that the package allows. `.ci/run` installs them."""

import jax
import jax.numpy as jnp
import optax

import qnjax


def fun(x, goal=3.0):
    return jnp.sum(jnp.cosh(x - goal))


slope = jax.grad(lambda goal: qnjax.bfgs(fun, jnp.zeros(2), goal, progress=True).x[0])(3.0)
assert jnp.allclose(slope, 1), slope

optimizer, x = qnjax.optax.lbfgs(), jnp.zeros(2)
value, grad = jax.value_and_grad(fun)(x)
update = jax.jit(optimizer.update, static_argnames="value_fn")
updates, _ = update(grad, optimizer.init(x), x, value=value, grad=grad, value_fn=fun)
assert fun(optax.apply_updates(x, updates)) < value
