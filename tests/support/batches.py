"""Images of decays, and comparisons, for the tests of varpro_batch."""

import numpy as np

import qr_wy_diff as qd

T, X0 = np.linspace(0, 4, 24), [0.7, 2.0]
FIELDS = "x", "coef", "rss", "stderr_x", "stderr_coef", "cov_x"


def decays(x, t=T):
    return [np.exp(-x[0] * t), np.exp(-x[1] * t)]


def decays_jac(x):
    return {(i, i): -T * column for i, column in enumerate(decays(x))}


def image(shape, noise=0.02, t=T):
    """Return curves of two decays, and the rates and amplitudes of each."""
    rng = np.random.default_rng(0)
    truth = rng.uniform([0.3, 2, 1, 3], [0.7, 4, 3, 6], (*shape, 4))
    clean = (truth[..., 2:, None] * np.exp(-truth[..., :2, None] * t)).sum(axis=-2)
    return clean + rng.normal(0, noise, clean.shape), truth


def assert_same_fits(found, expected, where=..., tolerance=1e-5, get=np.asarray):
    for name in *FIELDS, "status", "success":
        a, b = get(getattr(found, name)), getattr(expected, name)
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        np.testing.assert_allclose(a[where], b[where], tolerance, err_msg=name)


def assert_as_varpro(basis, y, x0, args=(), **options):
    """Return the batch, after comparing each fit in it with one by itself."""
    fits = qd.varpro_batch(basis, y, x0, args=args, **options)
    for i in np.ndindex(y.shape[:-1]):

        def bound(value, i=i):
            return (lambda x: value(x, *(a[i] for a in args))) if callable(value) else value

        own = {name: v[i] if name == "weights" else bound(v) for name, v in options.items()}
        fit = qd.varpro(bound(basis), y[i], np.broadcast_to(x0, fits.x.shape)[i], **own)
        assert fits.status[i] == fit.status
        for name in "x", "coef":
            errors = getattr(fit, f"stderr_{name}")
            assert (
                np.abs(getattr(fits, name)[i] - getattr(fit, name)) <= 0.01 * errors
            ).all()
            np.testing.assert_allclose(getattr(fits, f"stderr_{name}")[i], errors, 5e-3)
        np.testing.assert_allclose(fits.rss[i], fit.rss, 1e-4)
        scale = np.outer(fit.stderr_x, fit.stderr_x)
        assert (np.abs(fits.cov_x[i] - fit.cov_x) <= 0.01 * scale).all()
    return fits
