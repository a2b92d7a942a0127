import jax
import jax.numpy as jnp
from jax.example_libraries.optimizers import adam

import qr_wy_diff as qd

LOW, HIGH = jnp.array([0.3, 2.5]), jnp.array([1.0, 6.0])


def errors(t, key):
    """Simulate 500 curves at the times t, and return the relative errors of their rates."""
    for_rates, for_noise = jax.random.split(key)
    rates = jax.random.uniform(for_rates, (500, 2), minval=LOW, maxval=HIGH)
    y = jnp.exp(-rates[:, :, None] * t).sum(1)
    y += 0.005 * jax.random.normal(for_noise, y.shape)

    def basis(x):
        return [jnp.exp(-x[0] * t), jnp.exp(-x[1] * t)]

    fits = qd.varpro_batch(basis, y, [0.6, 4], differentiable=True)
    return jnp.where(fits.success[:, None], fits.x / rates - 1, 1)


@jax.jit
def learn(first_times):
    start, update, times_of = adam(0.02)

    def step(state, i):
        t = times_of(state)
        loss, gradient = jax.value_and_grad(
            lambda t: abs(errors(abs(t), jax.random.key(i))).mean()
        )(t)
        return update(i, gradient, state), (abs(t), loss)

    return jax.lax.scan(step, start(first_times), jnp.arange(200))[1]


times, losses = learn(jnp.linspace(0, 6, 12))

if __name__ == "__main__":
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
    left.plot(times, color="C0")
    left.set(title="The 12 sample times", xlabel="step", ylabel="t")
    right.plot(100 * losses)
    right.set(title="Mean error of the rates (simulated)", xlabel="step", ylabel="%")
    right.set_ylim(0)
    figure.savefig("fit_times.png", dpi=110)
