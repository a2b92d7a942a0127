"""What the files in ``tests/stored`` hold. Run this module to write those of a release.

A sample is never written again, so the calls here may grow, but must not change.
"""

import io
import pickle
import zipfile
from pathlib import Path

import numpy as np

import qr_wy_diff as qd

STORED = Path(__file__).parents[1] / "stored"
A = np.array([[1.0, 2], [3, 4], [5, 7]])
T = np.linspace(0, 4, 12)
#: 2 exp(-t / 2), with a ripple in place of noise.
Y = 2 * np.exp(-T / 2) + 0.01 * np.cos(7 * T)


def decay(x):
    return [np.exp(-x[0] * T)]


def results():
    """Return an object of each public type, by its name."""
    try:
        qd.qr_jvp(0 * A, A)
    except qd.RankDeficientError as raised:
        error = raised
    found = (
        *(qd.qr(A), qd.qr(A, pivoting=True), qd.qr_factored(A), qd.qr_wy(A)),
        qd.lstsq(A, [1.0, 0, 2]),
        qd.varpro(decay, Y, [1.0]),
        qd.varpro_batch(decay, np.stack([Y, np.nan * Y]), [1.0]),
        qd.FitStatus.STALLED,
        error,
    )
    return {type(x).__name__: x for x in found}


def fits_with_options():
    """Return fits in which the fields that came with 0.3.0 are not trivial."""
    options = {"offset": 0.1, "bounds": (0.6, 2), "coef_bounds": (0, 1.5), "loss": "huber"}
    fits = (
        qd.varpro(decay, Y, [1.0], **options),
        qd.varpro_batch(decay, Y, [1.0], **options),
    )
    return {f"{type(fit).__name__} with options": fit for fit in fits}


def rules_of_6570408(a):
    singular = qd.qr(a, "complete", allow_singular=True)
    tangent = qd.qr_jvp(a, a * a, allow_singular=True)[1]
    return qd.qr(a, pivoting=True), qd.qr(a, "complete"), qd.qr_wy(a), singular, tangent


def rules_of_0_2_0(a):
    from qr_wy_diff.torch import geqrf, qr

    R = qd.qr(a, "r", independent=1)
    return (
        *rules_of_6570408(a),
        (R.mT @ R,),
        qd.lstsq(a, a.cos()),
        qd.lstsq(a.mT, a[:3, 0], rtol=1e-9, check=False),
        tuple(qr(a, "complete")),
        tuple(geqrf(a)),
    )


def rules_of_0_3_0(a):
    from qr_wy_diff.torch import lstsq

    w, b = a[:, 0] ** 2, a.cos()
    return (
        *rules_of_0_2_0(a),
        qd.lstsq(a, b, sample_weight=w, ridge=w[0]),
        qd.lstsq(a, b, rcond=0.3),
        qd.lstsq(a.mT, b[:3], sample_weight=w[:3], ridge=w),
        (lstsq(a, b).solution,),
    )


#: For each release, the function that its exported program holds. It uses every rule.
PROGRAMS = {"6570408": rules_of_6570408, "0.2.0": rules_of_0_2_0, "0.3.0": rules_of_0_3_0}


def write(release):
    import torch

    class Program(torch.nn.Module):
        def forward(self, a):
            return PROGRAMS[release](a)

    program = torch.export.export(Program(), (torch.ones(5, 3, dtype=torch.float64),))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # It holds the paths of this machine.
    torch.export.save(program, buffer := io.BytesIO())
    # PyTorch's archive is not compressed, and it reads one that is.
    with (
        zipfile.ZipFile(buffer) as plain,
        zipfile.ZipFile(STORED / f"{release}.pt2", "x", zipfile.ZIP_DEFLATED) as small,
    ):
        for name in plain.namelist():
            small.writestr(name, plain.read(name))
    with (STORED / f"{release}.pickle").open("xb") as file:
        pickle.dump(results() | fits_with_options(), file, protocol=4)


if __name__ == "__main__":
    write(qd.__version__)
