"""``qr_wy_diff.torch.lstsq`` beside PyTorch's own."""

import numpy as np
import pytest
import scipy.linalg

from ..support.common import DTYPES, assert_close, conditioned, eps, pairing, random
from ..support.least_squares import of_rank, reference
from ..support.tensors import tensor

torch = pytest.importorskip("torch")
ours, theirs = pytest.importorskip("qr_wy_diff.torch").lstsq, torch.linalg.lstsq
DRIVERS = [None, "gels", "gelsd", "GELSS"]


def assert_same(found, expected):
    assert type(found) is type(expected)
    for x, y in zip(found, expected, strict=True):
        assert (x.dtype, x.device, x.shape) == (y.dtype, y.device, y.shape)
        x, y = x.numpy(force=True), y.numpy(force=True)
        assert_close(x, y, 300 * eps(y.dtype) if y.dtype.kind != "i" else 0)


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize(
    ("a", "b"),
    [
        ((5, 3), (5,)),
        ((5, 3), (5, 2)),
        ((3, 3), (3, 2)),
        ((3, 5), (3,)),
        ((2, 5, 3), (2, 5)),
        ((5, 5, 3), (5, 5)),
        ((1, 5, 3), (4, 5, 2)),
        ((2, 1, 5, 3), (1, 3, 5, 2)),
        ((0, 3), (0, 2)),
        ((0, 5, 3), (0, 5, 2)),
    ],
    ids=str,
)
def test_values_types_and_empty_fields(a, b, driver):
    for dtype in DTYPES:
        A = torch.tensor(conditioned(a, 3, dtype) if all(a) else random(a, dtype))
        assert_same(*(f(A, tensor(b, dtype), driver=driver) for f in (ours, theirs)))


@pytest.mark.parametrize("driver", ["gelsy", "gelsd", "gelss"])
@pytest.mark.parametrize("rcond", [None, -1, 0, 1e-30, 1e-3, 0.5, 1, 2])
def test_the_rank_is_that_of_each_driver(driver, rcond):
    a = torch.tensor(np.eye(6, 5) * [1, 0.5, 1e-9, 3 * eps(float), 1e-20])
    b = a.sum(1) + torch.eye(6)[5]
    found = ours(input=a, b=b, rcond=rcond, driver=driver)
    # PyTorch's own gelsy does not give the same result each time.
    x, _, rank, _ = scipy.linalg.lstsq(
        a.numpy(), b.numpy(), rcond or 0, lapack_driver=driver
    )
    if driver != "gelsy" or rcond is None:
        x, _, rank, _ = map(
            np.asarray, theirs(a, b, rcond, driver=driver.replace("sy", "sd"))
        )
    assert found.rank == rank
    assert_close(found.solution.numpy(), x)


def test_one_matrix_of_low_rank_empties_the_residuals_of_a_batch():
    a = torch.tensor(np.stack([of_rank((6, 3), rank)[0] for rank in (3, 2)]))
    assert_same(*(f(a, tensor((2, 6)), driver="gelsd") for f in (ours, theirs)))


@pytest.mark.parametrize(
    ("args", "options"),
    [
        ((torch.ones(3), torch.ones(3)), {}),
        ((torch.ones(3, 2), torch.ones(())), {}),
        ((torch.ones(3, 2), torch.ones(2)), {}),
        ((torch.ones(3, 2), torch.ones(4, 3, 1)), {}),
        ((torch.ones(2, 3, 2), torch.ones(3)), {}),
        ((torch.ones(2, 3, 2), torch.ones(3, 1)), {}),
        ((torch.ones(2, 3, 2), torch.ones(4, 3, 1)), {}),
        ((torch.ones(3, 2), torch.ones(3).double()), {}),
        ((torch.ones(3, 2).long(), torch.ones(3).long()), {}),
        ((torch.ones(3, 2).half(), torch.ones(3).half()), {}),
        ((np.ones((3, 2)), np.ones(3)), {}),
        ((torch.ones(3, 2), torch.ones(3), "tiny"), {}),
        ((torch.ones(3, 2), torch.ones(3)), {"driver": "qr"}),
        ((torch.ones(3, 2), torch.ones(3)), {"driver": 1}),
    ],
)
def test_the_errors_are_those_of_pytorch(args, options):
    with pytest.raises((RuntimeError, TypeError)) as expected:
        theirs(*args, **options)
    with pytest.raises(expected.type) as found:
        ours(*args, **options)
    assert str(found.value)[:40] == str(expected.value)[:40]


def test_out_and_autocast():
    a, b = tensor((5, 3), "float32"), tensor((5, 2), "float32")
    out = torch.empty(0), torch.empty(0), torch.empty(0).long(), torch.empty(0)
    assert_same(ours(a, b, out=out), theirs(a, b, out=tuple(map(torch.clone, out))))
    assert out[0].shape == (3, 2)
    with torch.autocast("cpu"):
        assert_same(*(f(a.bfloat16(), b, driver="gelsd") for f in (ours, theirs)))


@pytest.mark.parametrize("driver", DRIVERS[:3])
def test_derivatives_where_pytorch_has_them(driver):
    def hessian(lstsq):
        total = lambda *x: sum(y.sin().sum() for y in lstsq(*x, driver=driver)[:2])  # noqa: E731
        found = torch.autograd.functional.hessian(
            total, (tensor((2, 5, 3)), tensor((2, 5)))
        )
        return tuple(x.numpy() for row in found for x in row)

    assert_close(hessian(ours), hessian(theirs), 1e-10)
    found = ours(tensor((5, 3)).requires_grad_(), tensor((5,)), driver=driver)
    assert not found.singular_values.requires_grad


@pytest.mark.parametrize("driver", DRIVERS[:3])
def test_the_gradient_at_the_identity_and_at_a_low_rank(driver):
    b = random((4, 1))
    for a, da, rank in (np.eye(4, 2), random((4, 2)), 2), (*of_rank((4, 2), 1), 1):
        A = torch.tensor(a, requires_grad=True)
        ours(A, torch.tensor(b), driver=driver).solution.sum().backward()
        expected = reference(a, b, da, 0 * b, rank)[2].sum()
        assert pairing(A.grad.numpy(), da) == pytest.approx(expected, 1e-10)


@pytest.mark.parametrize("rank", [50, 49])
def test_the_gradient_of_100_000_rows(rank):
    (a, da), b = of_rank((100_000, 50), rank), tensor((100_000,))
    A = torch.tensor(a, requires_grad=True)
    ours(A, b).solution.sum().backward()
    plus, minus = (
        theirs(torch.tensor(a + t * da), b, 1e-8, driver="gelsd")[0] for t in (1e-6, -1e-6)
    )
    assert pairing(A.grad.numpy(), da) == pytest.approx(
        (plus - minus).sum().item() / 2e-6, 1e-5
    )


def test_no_value_is_read():
    a = tensor((3, 5, 2))
    a[1] = torch.nan
    found = torch.func.vmap(ours)(a, a[..., 0] ** 2)
    assert found.solution.isnan().any(1).tolist() == [False, True, False]
    assert ours(a.to("meta"), a.to("meta"), driver="gels").residuals.shape == (3, 2)
    assert torch.func.vmap(lambda a: ours(a, a, driver="gelsd")[1])(a[::2]).shape == (2, 2)


@pytest.mark.parametrize("tool", ["compile", "export"])
def test_a_traced_program_has_the_cut_of_each_size(tool):
    class Head(torch.nn.Module):
        def forward(self, a, b):
            return tuple(ours(a, b))

    if tool == "compile":
        torch.compiler.reset()
        program = torch.compile(Head(), backend="aot_eager", fullgraph=True, dynamic=True)
    else:
        rows = {0: torch.export.Dim("rows", min=3)}
        example = tensor((9, 2)), tensor((9,))
        program = torch.export.export(Head(), example, dynamic_shapes=(rows, rows)).module()
    for m, rank in (5, 2), (50, 1):
        a = torch.tensor(np.eye(m, 2) * [1, 20 * eps(float)])
        assert program(a, a.sum(1))[2] == rank == theirs(a, a.sum(1), driver="gelsd").rank
