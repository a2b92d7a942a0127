"""What can be counted of a GPU without one: JAX's program for CUDA, and PyTorch's calls."""


import pytest

import qr_wy_diff as qd

from .support.common import parts, random
from .support.libraries import InJax


def total(result):
    return sum((x * x).sum() for x in parts(result)[:2])


def test_the_compiled_gradient_of_a_batch_is_small():
    fw, a = InJax(), random((500, 9, 4))
    if fw.jax.default_backend() != "cpu":
        pytest.skip("this is the program for a CPU")

    def lines(qr):
        gradient = fw.optimised(fw.func.grad(lambda a: total(qr(a))))
        return gradient.lower(a).compile().as_text().count("\n")

    assert lines(qd.qr) < 6 * lines(fw.xp.linalg.qr)
