import matplotlib.pyplot as plt
import numpy as np

import qr_wy_diff as qd

row, column = np.mgrid[:7, :7].reshape(2, -1)


def basis(x):
    squared_distance = (row - x[0]) ** 2 + (column - x[1]) ** 2
    return [np.exp(-squared_distance / (2 * x[2] ** 2)), 1]


# 1,000 simulated spots of about 100 photons, on a background of 0.05 in each pixel.
rng = np.random.default_rng(0)
truth = rng.uniform([2, 2, 0.8], [4, 4, 0.8], (1000, 3))
counts = rng.poisson(25 * basis(truth.T[..., None])[0] + 0.05)

fits = qd.varpro_batch(basis, counts, [3, 3, 1], loss="poisson", coef_bounds=(0, None))

misses = ((fits.x - truth) / fits.stderr_x)[fits.success, :2]
figure, panels = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
for panel, image, title in zip(
    panels,
    (counts[0], fits.predict(basis)[0][0]),
    ("One spot (simulated)", "Its fit"),
    strict=False,
):
    shown = panel.imshow(image.reshape(7, 7), vmin=0, vmax=counts[0].max())
    panel.set(title=title, xticks=[], yticks=[])
figure.colorbar(shown, label="photons")
grid = np.linspace(-4, 4, 41)
panels[2].hist(misses.ravel(), grid, density=True, color="silver", label="all spots")
panels[2].plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), label="normal")
panels[2].set(title="Error of the position", xlabel="standard errors", yticks=[])
panels[2].legend()
