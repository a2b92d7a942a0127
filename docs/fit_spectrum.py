import matplotlib.pyplot as plt
import numpy as np
from scipy.special import voigt_profile

import qr_wy_diff as qd

energy = np.linspace(0, 100, 200)


def basis(x, energy=energy):
    lines = [voigt_profile(energy - x[i], x[i + 1], x[i + 2]) for i in (0, 3)]
    return [*lines, np.ones_like(energy), energy]


# Two simulated lines on a slope, with a noise of 3, six spikes and a dead stretch.
rng = np.random.default_rng(0)
truth = np.column_stack(basis([35, 2, 1.5, 62, 3, 1])) @ [800, 600, 20, 0.2]
signal = rng.normal(truth, 3)
signal[rng.choice(200, 6, replace=False)] += rng.uniform(100, 1500, 6)
signal[(energy > 58) & (energy < 64)] = np.nan

fit = qd.varpro(
    basis,
    signal,
    [34, 2.5, 1, 63, 2.5, 1.5],
    loss="huber",
    f_scale=1.345 * 3,
    nan_policy="omit",
    bounds=(0, None),
)

fine = np.linspace(0, 100, 1000)
curve, error = fit.predict(basis, args=(fine,))
_, axes = plt.subplots(figsize=(7, 4), layout="constrained")
axes.plot(energy, signal, ".", color="gray", label="simulated data")
spikes = energy[signal > 150]
axes.plot(
    spikes, np.full(len(spikes), 150), "^", color="gray", label="spikes, off the scale"
)
axes.plot(fine, curve, linewidth=1, label="fit")
band = curve - 2 * error, curve + 2 * error
axes.fill_between(fine, *band, alpha=0.4, label="2 standard errors")
axes.set(xlabel="energy", ylabel="signal", ylim=(0, 155))
axes.legend(loc="center right")
