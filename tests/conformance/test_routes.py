"""Every route, forced at a small shape, with every dtype, form and option.

The cases come from the tables of the package, so a new row joins by itself. CI runs a
seeded share for each route. ``nox -s conformance`` runs them all.
"""

import itertools
import random
from functools import partial

import numpy as np
import pytest

import qr_wy_diff as qd

from ..support.conformance.checks import RUN_ALL, check_job
from ..support.conformance.designs import check_designs
from ..support.conformance.drivers import Job
from ..support.conformance.least_squares import check_lstsq
from ..support.conformance.weights import check_weights
from ..support.devices import as_on_the_device_of
from ..support.libraries import LIBRARIES
from ..support.reference import cached_reference
from ..support.routes import by_route, library_of, watching

OPTIONS = [
    (),
    ("positive", "pivoting"),
    ("allow_singular",),
    ("positive", "pivoting", "allow_singular"),
    ("independent",),
]
JOBS = [
    *(Job(*x) for x in itertools.product(["reduced", "complete", "r"], OPTIONS)),
    *map(Job, ["factored", "wy", "apply_q"]),
]
TALL, TINY, SQUARE, WIDE = (20, 4), (8, 4), (4, 4), (3, 5)
#: A case takes these libraries seconds, so their share is half as large.
SLOW = "jax", "dask"


def shapes(xp, route):
    """Return the tall shapes that the route takes, and a square and a wide one."""
    library = library_of(xp)

    def taken(*candidates):
        return [x for x in candidates if route.takes(library.shape(xp.put(np.ones(x))))]

    return [
        *taken((3, *TINY), TALL),
        *taken((3, *SQUARE), SQUARE)[:1],
        *taken(WIDE, (3, *WIDE))[:1],
    ]


def share(seed, own_shapes, dtypes):
    """Return a case for each dtype, among them the tall thin factors and the WY form."""
    rng = random.Random(seed)
    jobs = [Job("reduced"), Job("wy"), *rng.sample(JOBS[1:], 2)]
    chosen = [own_shapes[0], *rng.choices(own_shapes, k=3)]
    return zip(chosen, rng.sample(dtypes, len(dtypes)), jobs, strict=False)


def all_routes():
    """Yield the name of each library and route, with its shapes and dtypes."""
    for name, make in LIBRARIES.items():
        try:
            xp = make()
        except pytest.skip.Exception:
            continue
        for route in library_of(xp).routes:
            if own := shapes(xp, route):
                yield name, route.name, own, xp.dtypes


def cases():
    for library, route, own, dtypes in all_routes():
        whole = itertools.product(own, dtypes, JOBS)
        few = [*share(library + route, own, dtypes)][: 2 if library in SLOW else None]
        for case in whole if RUN_ALL else few:
            yield library, route, *case


def lstsq_cases():
    for library, route, own, dtypes in all_routes():
        whole = [*itertools.product(own, dtypes)]
        for case in whole if RUN_ALL else random.Random(library + route).sample(whole, 1):
            yield library, route, *case


CASES = list(cases())


@pytest.fixture
def xp(library, route):
    with as_on_the_device_of(library, route):
        yield LIBRARIES[library]()


@pytest.mark.slow
@pytest.mark.parametrize(("library", "route", "shape", "dtype", "job"), CASES, ids=str)
@pytest.mark.extended_if("dask-cupy")
def test_route(xp, route, shape, dtype, job):
    xp.chunk_shape = 9, -1
    with by_route(xp, route, force=True):
        check_job(xp, job, shape, dtype, cached_reference)


@pytest.mark.slow
@pytest.mark.parametrize(("library", "route", "shape", "dtype"), [*lstsq_cases()], ids=str)
@pytest.mark.extended_if(
    "dask-cupy", "jax-batched", "jax-geqrf and", "dask-TSQR, the chunks"
)
def test_lstsq(xp, route, shape, dtype):
    xp.chunk_shape = 9, -1
    # At a low rank, small matrices are factorised too, by the routes that take them.
    with watching(xp, route) as ran:
        check_lstsq(xp, shape, dtype)
    # A wide matrix is factorised by rows, so that its own route has no part.
    assert route in ran or shape[-2] < shape[-1]


def weight_cases():
    for library, route, own, dtypes in all_routes():
        whole = [*itertools.product(own, dtypes)]
        # JAX takes seconds to compile each, so CI leaves out its routes for a GPU.
        count = int(library != "jax" or route not in ("geqrf and orgqr", "batched geqrf"))
        for case in (
            whole if RUN_ALL else random.Random(route + library).sample(whole, count)
        ):
            yield library, route, *case


@pytest.mark.slow
@pytest.mark.parametrize(("library", "route", "shape", "dtype"), [*weight_cases()], ids=str)
@pytest.mark.extended_if("dask-cupy", "jax-column", "jax-geqrf", "dask-TSQR, the chunks")
def test_weights(xp, route, shape, dtype):
    xp.chunk_shape = 9, -1
    with watching(xp, route) as ran:
        check_weights(xp, shape, dtype)
    # What is factorised is tall, with the rows of the ridge.
    assert route in ran or shape[-2] < shape[-1]


#: Shapes for the designs. Each route gets the first that takes it unforced, or the first.
HEIGHTS = [
    (200, 13),
    (30, 13),
    (3000, 13),
    (20_000, 13),
    (7, 200, 13),
    (7, 1500, 13),
    (64, 16, 8),
    (1000, 16, 4),
    (4100, 32),
    (7, 600, 32),
    (300, 256),
    (40, 400),
]


def design_cases():
    for library, route, _, dtypes in all_routes():
        for dtype in dtypes if RUN_ALL else [random.Random(route + library).choice(dtypes)]:
            yield library, route, dtype


@pytest.mark.slow
@pytest.mark.parametrize(("library", "route", "dtype"), [*design_cases()], ids=str)
def test_designs(xp, route, dtype):
    xp.chunk_shape = 2500, -1
    own = library_of(xp)

    def route_of(shape):
        a = xp.put(np.broadcast_to(np.ones((), dtype), shape))
        return own.plan(a).route.name

    shape = next((x for x in HEIGHTS if route_of(x) == route), None)
    with watching(xp, None if shape else route) as ran:
        check_designs(partial(xp.call, qd.lstsq), shape or HEIGHTS[0], dtype)
    assert route in ran or shape == HEIGHTS[-1]


def test_every_route_has_cases():
    found = {name: library_of(LIBRARIES[name]()) for name, *_ in CASES}
    met = {(type(found[name]), route) for name, route, *_ in CASES}
    assert met == {(type(x), route.name) for x in found.values() for route in x.routes}
