import numpy as np
import torch

import qr_wy_diff as qd

t = torch.linspace(0, 8, 50, dtype=torch.float64)


def simulate(count):
    """Return decays with one rise time of 0.3, and a background of 0.5."""
    rng = np.random.default_rng(0)
    rate, height = torch.tensor(rng.uniform([0.3, 2], [1.2, 6], (count, 2)).T[..., None])
    noise = torch.tensor(rng.normal(0, 0.05, (count, len(t))))
    return height * (1 - torch.exp(-t / 0.3)) * torch.exp(-rate * t) + 0.5 + noise


def global_fit(y):
    def best_curves(shared):
        def basis(x):
            return (1 - torch.exp(-t / shared[0])) * torch.exp(-x[0] * t)

        fits = qd.varpro_batch(basis, y, [0.7], offset=shared[1], differentiable=True)
        curves = fits.predict(basis, offset=shared[1])[0]
        # The outer search steps back from NaN.
        return curves.where(fits.success[:, None], torch.nan).ravel()

    # Those curves are the only column of the outer fit, and its coefficient is one.
    options = {"coef_bounds": (1, 1), "sigma": 0.05, "absolute_sigma": True, "gtol": 1e-5}
    return qd.varpro(best_curves, y.ravel(), [0.5, 0.2], **options)


if __name__ == "__main__":
    print(global_fit(simulate(60)))
