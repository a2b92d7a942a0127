import matplotlib.pyplot as plt
import numpy as np

import qr_wy_diff as qd

energy = np.linspace(0, 10, 160)
lines = np.array([2.5, 4.0, 6.0, 7.5])


def basis(x):
    shift, width, slope = x
    peaks = [np.exp(-0.5 * ((energy - line - shift) / width) ** 2) for line in lines]
    return [*peaks, np.exp(-slope * energy)]


# The counts of a detector with a dead stretch. The third line is absent.
truth = np.column_stack(basis([0.2, 0.35, 0.15])) @ [150, 60, 0, 90, 80]
counts = np.random.default_rng(1).poisson(truth).astype(float)
counts[(energy > 4) & (energy < 4.8)] = np.nan

fit = qd.varpro(
    basis,
    counts,
    [0.0, 0.5, 0.1],
    weights=1 / np.sqrt(counts + 1),
    nan_policy="omit",
    coef_bounds=(0, None),
)

curve, band = np.column_stack(basis(fit.x)) @ fit.coef, 2 * fit.stderr_fit()
_, axes = plt.subplots(figsize=(7, 4), layout="constrained")
axes.plot(energy, counts, ".", color="gray", label="data")
axes.plot(energy, curve, linewidth=1, label="fit")
axes.fill_between(energy, curve - band, curve + band, alpha=0.4, label="2 standard errors")
axes.set(xlabel="energy", ylabel="counts")
axes.legend()
