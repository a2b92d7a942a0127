import matplotlib.pyplot as plt
import numpy as np

import qr_wy_diff as qd

t = np.linspace(0, 5, 150)
noise = np.random.default_rng(0).normal(0, 0.05, t.size)
y = 2 * np.exp(-0.6 * t) + 5 * np.exp(-4 * t) + 0.5 + noise


def basis(rates):
    return np.column_stack([np.exp(-np.outer(t, rates)), np.ones_like(t)])


fit = qd.varpro(basis, y, [1.0, 2.0], bounds=(0, np.inf))

_, (top, bottom) = plt.subplots(2, sharex=True, height_ratios=[3, 1], layout="constrained")
top.plot(t, y, ".", label="data")
top.plot(t, basis(fit.x) @ fit.coef, label=f"fit, rates {fit.x.round(2)}")
top.legend()
bottom.plot(t, fit.residual, ".")
bottom.axhline(0, color="black", linewidth=0.8)
bottom.set(xlabel="t", ylabel="residual")
