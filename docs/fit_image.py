import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import ListedColormap

import qr_wy_diff as qd

time = np.linspace(0.1, 12, 32)


def basis(x):
    return [np.exp(-time / x[0]), np.exp(-time / x[1])]


# A simulated image with a fast and a slow decay in each pixel of a disc. The slow one
# lengthens from left to right. A spot lacks the fast one, and a column of pixels is dead.
row, column = np.ogrid[-1:1:80j, -1:1:80j]
mask = np.hypot(row, column) < 0.95
spot = np.hypot(row + 0.3, column - 0.3) < 0.2
lifetimes = np.broadcast_arrays(0.6 + 0.2 * row, 4 + column)
fast, slow = basis([lifetime[..., None] for lifetime in lifetimes])
image = (60 * ~spot[..., None] * fast + 40 * slow) * mask[..., None]
image += np.random.default_rng(0).normal(0, 0.3, image.shape)
image[:, 20] = np.nan

fits = qd.varpro_batch(
    basis,
    image,
    [0.5, 3.0],
    weights=mask[..., None],
    bounds=(0.05, 20),
    coef_bounds=(0, None),
)

# Show a lifetime only where the fit succeeded, and knows it to a fifth.
is_known = fits.success & (fits.stderr_x < fits.x / 5).all(axis=-1)
figure, panels = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
for i, name in enumerate(["fast", "slow"]):
    shown = panels[i].imshow(np.where(is_known, fits.x[..., i], np.nan))
    figure.colorbar(shown, label="lifetime")
    panels[i].set_title(f"The {name} decay (simulated)")

statuses, places = np.unique(fits.status, return_inverse=True)
colours = plt.get_cmap("tab10").colors[: len(statuses)]
shown = panels[2].imshow(places.reshape(mask.shape), ListedColormap(colours))
shown.set_clim(-0.5, len(statuses) - 0.5)
bar = figure.colorbar(shown)
bar.set_ticks(range(len(statuses)), labels=[qd.FitStatus(s).name for s in statuses])
panels[2].set_title("Status")
for panel in panels:
    panel.set_axis_off()
