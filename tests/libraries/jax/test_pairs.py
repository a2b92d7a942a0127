"""Each of JAX's transformations nested in each other, against JAX's own QR."""

from functools import partial

import numpy as np
import pytest

from ...support import pairs
from ...support.common import assert_close
from ...support.libraries import Jax
from ...support.pairs import A, W

jax = Jax().jax
pytest.importorskip("jax.export")
jnp, lax, P = jax.numpy, jax.lax, jax.sharding.PartitionSpec


def two(a):
    return jnp.stack([a, a + W])


def mesh(kind="Auto"):
    return jax.make_mesh((2,), ("x",), axis_types=(getattr(jax.sharding.AxisType, kind),))


def step(f):
    return lambda a: a + f(a) / 8


def shard_map(f):
    def local(batch):
        return f(batch[0])[None]

    mapped = partial(jax.shard_map, local, in_specs=P("x"), out_specs=P("x"))
    return lambda a: jax.jit(mapped(mesh=mesh()))(two(a)).sum(0)


def sharded(f):
    def run(a):
        spread = jax.sharding.NamedSharding(mesh(), P("x"))
        return jax.vmap(f)(lax.with_sharding_constraint(two(a), spread)).sum(0)

    return jax.jit(run)


def export(f):
    def run(a):
        batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 4, 2"), a.dtype)
        return jax.export.export(jax.jit(jax.vmap(f)))(batch).call(two(a)).sum(0)

    return run


def strict(f):
    def run(a):
        with (
            jax.numpy_rank_promotion("raise"),
            jax.numpy_dtype_promotion("strict"),
            jax.debug_nans(True),
            jax.checking_leaks(),
        ):
            return f(a)

    return run


def while_loop(f):
    def body(state):
        return state[0] + 1, step(f)(state[1])

    return lambda a: lax.while_loop(lambda state: state[0] < 2, body, (0, a))[1]


TRANSFORMATIONS = {
    "jit": jax.jit,
    "jvp": lambda f: lambda a: jax.jvp(f, (a,), (jnp.cos(a),))[1],
    "grad": lambda f: jax.grad(lambda a: jnp.sum(jnp.sin(f(a)) * W)),
    "linearize": lambda f: lambda a: jax.linearize(f, a)[1](jnp.cos(a)),
    "jacfwd": lambda f: lambda a: jnp.tensordot(jax.jacfwd(f)(a), W),
    "jacrev": lambda f: lambda a: jnp.tensordot(W, jax.jacrev(f)(a)),
    "vmap": lambda f: lambda a: jax.vmap(f, 1)(two(a).swapaxes(0, 1)).sum(0),
    "scan": lambda f: lambda a: lax.scan(lambda x, _: (step(f)(x), None), a, length=2)[0],
    "fori_loop": lambda f: lambda a: lax.fori_loop(0, 2, lambda _, x: step(f)(x), a),
    "map": lambda f: lambda a: lax.map(f, two(a)).sum(0),
    "while_loop": while_loop,
    "cond": lambda f: lambda a: lax.cond(a[0, 0] < 100, f, jnp.cos, a),
    "checkpoint": jax.checkpoint,
    "shard_map": shard_map,
    "sharded": sharded,
    "export": export,
    "strict": strict,
}
ALWAYS = [
    ("grad", "shard_map"),
    ("shard_map", "grad"),
    ("export", "grad"),
    ("grad", "while_loop"),
]
#: What JAX refuses inside each transformation, with its own QR too.
REFUSED = {
    "jvp": ["export"],
    "grad": ["while_loop"],
    "linearize": ["export"],
    "jacfwd": ["export"],
    "jacrev": ["while_loop", "export"],
    "vmap": ["export"],
    "shard_map": ["shard_map", "sharded"],
    "sharded": ["export"],
    "export": ["shard_map", "sharded", "export"],
}


@pytest.mark.filterwarnings("ignore:.*only in directions that keep its rank")
@pytest.mark.parametrize(("outer", "inner"), pairs.sample(TRANSFORMATIONS, 3, ALWAYS))
@pytest.mark.extended_if("jvp-linearize", "export-grad", "shard_map")
def test_pair(outer, inner):
    if pairs.RUN_ALL:
        jax.clear_caches()  # A process can map only so much compiled code.

    def run(function):
        nested = TRANSFORMATIONS[outer](TRANSFORMATIONS[inner](partial(function, jnp)))
        return np.asarray(nested(jnp.asarray(A)))

    if inner in REFUSED.get(outer, ()):
        pairs.assert_refused_alike(run, "jax")
    else:
        assert_close(run(pairs.ours_in("jax")), run(pairs.theirs), 1e-9)
