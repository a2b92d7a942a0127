"""qr_jvp on CuPy beside NumPy. ``nox -s gpu`` runs it, and it fails without a GPU."""

import sys

import qr_wy_diff as qd

from ..support.libraries import has_gpu
from .contenders import Case, checker, contract, ours
from .harness import Contender, describe_machine, milliseconds, race, row, table
from .speed import BATCH, COMPLETE, THIN


def on_gpu(case):
    import cupy

    a, da = (cupy.asarray(x) for x in case.data()[:2])

    def run():
        tangent = qd.qr_jvp(a, da, case.mode)[1]
        a.device.synchronize()
        return tangent

    return run, lambda tangent: contract([cupy.asnumpy(x) for x in tangent])


if __name__ == "__main__":
    if not has_gpu():
        sys.exit("CuPy found no GPU, so nothing was checked.")
    describe_machine()
    table("qr_jvp, in ms", "mode", "shape", "CuPy", "NumPy", "speed-up")
    cases = [Case("reduced", shape) for shape in (*THIN, BATCH)]
    for case in cases + [Case("complete", shape) for shape in COMPLETE]:
        is_right = checker(case)
        contenders = {"CuPy": Contender(on_gpu, case), "NumPy": Contender(ours, case)}
        gpu, cpu = race(contenders, is_right, 3).values()
        if isinstance(gpu, str):
            sys.exit(f"{case.mode}, {case}: {gpu}")
        row(case.mode, case, milliseconds(gpu), milliseconds(cpu), f"{cpu / gpu:.1f}")
