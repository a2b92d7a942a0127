"""Check that the real CuPy has each name and keyword used on the stand-in.

It needs the CuPy wheel but no GPU. Run it with ``nox -s cupy_api``.
"""

import importlib
import inspect
import json
import re
import subprocess
import sys


def record():
    """Run every public function on the stand-in, and print what was used."""
    from ..support import fake_cupy

    fake_cupy.install()
    import numpy as np

    import qr_wy_diff as qd

    from ..support.common import FORMS, parts, pull, random
    from ..support.libraries import CuPy, Dask
    from ..support.singular import rank_rises

    for xp in CuPy(), Dask(CuPy(device=0)):
        for shape in (7, 3), (3, 5), (2, 7, 3), (50, 4, 2):
            for dtype in "int64", "complex64":
                x = random(shape, "complex64") * 100
                x = x if dtype == "complex64" else x.real.astype(dtype)
                for a in x, qd.qr_factored(x):
                    for form in FORMS.values():
                        xp.call(form.jvp, a, x)
                        value, pullback = xp.call(form.vjp, a)
                        pull(pullback, parts(value))
                    xp.call(qd.apply_q_jvp, a, 1j * x, x, x.tolist())
                    xp.call(qd.apply_q_vjp, a, x.mT, side="right")[1](x.mT)
                    xp.call(qd.omega, a, x)
                for a in x, x * 0:
                    xp.call(qd.lstsq_jvp, a, np.stack([x, x]), x, x)
                    value, pullback = xp.call(qd.lstsq_vjp, a, x)
                    pullback(value[:2])
                options = {"pivoting": True, "allow_singular": True}
                with rank_rises(shape[-2] > shape[-1]):
                    xp.call(qd.qr_jvp, x * 0, x, **options)
                xp.call(qd.qr_vjp, x * 0, **options)[1]((None, qd.qr(x, "r") * 0))
                h, tau = np.linalg.qr(x, mode="raw")
                xp.call(qd.from_geqrf, h.mT, tau)
                xp.call(
                    qd.complement_jvp, qd.qr(x, "complete").Q, x[..., : min(shape[-2:])]
                )
    cupy = fake_cupy.cupy
    t = cupy.linspace(0, 1, 20)
    qd.varpro(lambda x: cupy.exp(-t[:, None] * x), cupy.exp(-2 * t), [1.0], sigma=1 + t)
    y = cupy.asarray(np.exp(-np.outer([1, 2, 3], np.linspace(0, 1, 20))) + random((3, 20)))
    options = {"weights": t, "bounds": (0, 9), "coef_bounds": (0, None)}
    qd.varpro_batch(lambda x: [cupy.exp(-rate * t) for rate in x], y, [1, 1], **options)
    qd.varpro_batch(lambda x: cupy.exp(1j * x[0] * t), y, [1])
    print(json.dumps({name: sorted(words) for name, words in fake_cupy.used.items()}))


def resolve(name):
    root, *path = name.split(".")
    found = importlib.import_module(root)
    for part in path:
        found = getattr(found, part)
    return found


def accepts(function, keyword):
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        # Compiled functions state their signature in the first line of the docstring.
        return re.search(rf"\b{keyword}\b", function.__doc__.partition("\n")[0]) is not None
    return keyword in parameters or any(
        p.kind is p.VAR_KEYWORD for p in parameters.values()
    )


def triangular_solver_keywords():
    """Read the signature from the source, since the import needs cuBLAS."""
    import ast
    from pathlib import Path

    folder = Path(resolve("cupy").__file__).parents[1] / "cupyx/scipy/linalg"
    assert "import solve_triangular" in (folder / "__init__.py").read_text()
    tree = ast.parse((folder / "_solve_triangular.py").read_text())
    (function,) = (x for x in tree.body if getattr(x, "name", "") == "solve_triangular")
    return {argument.arg for argument in function.args.args}


def main():
    command = [sys.executable, "-m", __spec__.name, "record"]
    used = json.loads(subprocess.check_output(command))
    missing = (
        set(used.pop("cupyx.scipy.linalg.solve_triangular")) - triangular_solver_keywords()
    )
    for name, keywords in used.items():
        try:
            found = resolve(name)
        except AttributeError:
            missing.add(name)
        else:
            missing |= {f"{name}({word}=)" for word in keywords if not accepts(found, word)}
    importlib.import_module("qr_wy_diff._backends.cupy")
    version = resolve("cupy").__version__
    if missing:
        sys.exit(f"CuPy {version} lacks: {', '.join(sorted(missing))}")
    print(f"CuPy {version} has all {len(used) + 1} names in use, with their keywords.")


if __name__ == "__main__":
    record() if sys.argv[1:] == ["record"] else main()
