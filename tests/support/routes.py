"""Listing the routes of a library, seeing which one runs, and forcing one."""

import re
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np

from qr_wy_diff._api import decisions
from qr_wy_diff._backends import library_for

from .libraries import Jax


def library_of(xp):
    return library_for(xp.put(np.ones((2, 1))))


class _Spy:
    """A Householder adapter that notes the name of its route whenever it is used."""

    def __init__(self, route, ran):
        self._route, self._ran = route, ran

    def __getattr__(self, name):
        self._ran.add(self._route.name)
        return getattr(self._route.householder, name)


@contextmanager
def watching(xp, force=None):
    """Yield the set of the names of the routes that factorise something in the block.

    The route named `force` gets every matrix that it takes.
    """
    kind, ran = type(library_of(xp)), set()
    # No compiled program or decision, with its route, may cross the edges of the block.
    forget = xp.jax.clear_caches if isinstance(xp, Jax) else decisions.KEPT.clear
    rows = [route._replace(householder=_Spy(route, ran)) for route in kind.routes]
    if force is not None:
        (forced,) = (route for route in rows if route.name == force)
        rows.insert(0, forced._replace(when=lambda shape: True))
    forget()
    try:
        with patch.object(kind, "routes", rows):
            yield ran
    finally:
        forget()


@contextmanager
def by_route(xp, name, *, force=False):
    """Require that the block factorises by the named route, and by no other."""
    with watching(xp, name if force else None) as ran:
        yield
    assert ran == {name}


def may_be_split(program):
    """Return the calls of LAPACK in a program of JAX that are near the size it splits."""
    calls = re.findall(r"@lapack_(\w+).* : \(tensor<([\dx]+)x", program)
    assert calls
    shapes = [(name, [*map(int, x.split("x"))]) for name, x in calls]
    return [
        (name, x)
        for name, x in shapes
        if len(x) > 2
        and not (re.match(".(geqrf|orgqr|trsm)", name) and 2 * np.prod(x) * x[-1] < 100_000)
    ]
