"""Keys differ whenever programs may, and are refused where that cannot be told."""

import dataclasses
import importlib
import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.extend.core import Primitive
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import vral_jax as vral
from vral_jax._cache import environment
from vral_jax._cache.digest import Undigestible, digest
from vral_jax._cache.executable import split
from vral_jax._cache.keys import entry_key
from vral_jax._loop.solver import run
from vral_jax._smoothing.program import Step

pytestmark = pytest.mark.core


def key(*arguments, fn=run, **options):
    return entry_key(fn, *split(arguments), options)


def oracle(objective, **options):
    return vral.Oracle(vral.Problem(lambda x, *_: objective(x), **options), np.ones(3))


class Pair(NamedTuple):
    left: object
    right: object


class Clever(NamedTuple):
    value: int

    def __call__(self):
        return self.value


class OwnBox(vral.Box):
    def project(self, x):
        return jnp.clip(x, 0, 0.5)


class OwnSolver(vral.VRAL):
    pass


def test_values_that_python_calls_equal_or_prints_alike_differ():
    values = [
        *(None, 0, False, 0.0, -0.0, 0j, "0", b"0", "None", np.float32(0), np.int32(0)),
        *((), [], {}, set(), (1, 2), ((1,), 2), ((1, 2),), Pair(1, 2), "(1, 2)"),
        *({"a": 1}, {"b": 1}, slice(1, 2), range(1, 2), np.zeros(2), np.zeros((1, 2))),
        *(np.dtype("f4"), np.dtype("f8"), np.dtype(jnp.bfloat16), np.dtype("f2"), float),
        *map(jax.tree.structure, ([0, 0], (0, 0), [0, None], {"a": 0}, {"b": 0})),
    ]
    assert len(set(map(digest, values))) == len(values)


def test_a_named_tuple_keeps_its_digest_once_a_result_is_pickled():
    before = digest(Pair(1, 2))
    pickle.dumps(Pair(1, 2))
    assert digest(Pair(1, 2)) == before


def test_a_field_that_is_not_compared_is_left_out():
    step = Step("add", (0, 1), (2,), (), (), (), object())
    assert digest(step) == digest(dataclasses.replace(step, equation=object()))
    assert digest(step) != digest(dataclasses.replace(step, site=0))


def test_shapes_dtypes_weak_types_and_shardings_count_but_numbers_do_not():
    mesh, ones = Mesh(np.array(jax.devices()[:1]), ("rows",)), np.ones(2)
    places = [NamedSharding(mesh, PartitionSpec(*axes)) for axes in ((), ("rows",))]
    arrays = [ones, np.ones(3), ones.astype("f4"), np.ones(()), jnp.asarray(1.0)]
    arrays += [jax.device_put(ones, place) for place in (*places, jax.devices()[0])]
    assert len(set(map(key, arrays))) == len(arrays)
    assert key(ones) == key(2 * ones) == key(jax.device_put(ones))


def test_the_problem_and_the_solver_count_but_their_numbers_do_not():
    calls = [
        (vral.VRAL(), oracle(lambda x: x[0])),
        (vral.VRAL(), oracle(lambda x: x[1])),
        (vral.VRAL(), oracle(lambda x: x[0] ** 2)),
        (vral.VRAL(), oracle(lambda x: x[0] ** 4)),
        (vral.VRAL(), oracle(lambda x: x[0] ** 1.5)),
        (vral.VRAL(), oracle(lambda x: x[0] ** 2.5)),
        (vral.VRAL(), oracle(lambda x: jax.nn.softplus(x[0]))),
        (vral.VRAL(), oracle(lambda x: x[0], domain=vral.Simplex())),
        (vral.VRAL(), oracle(lambda x: x[0], domain=vral.Box(0, 1))),
        (vral.VRAL(), oracle(lambda x: x[0], domain=OwnBox(0, 1))),
        (vral.VRAL(), oracle(lambda x: jax.lax.map(jnp.square, x).sum())),
        (vral.VRAL(max_steps=7), oracle(lambda x: x[0])),
        (vral.Proximal(), oracle(lambda x: x[0])),
    ]
    assert len(set(map(key, calls))) == len(calls)
    first = key(vral.VRAL(1e-3), oracle(lambda x: 2.0 * x[0]))
    assert first == key(vral.VRAL(1e-5), oracle(lambda x: 3.0 * x[0]))


def test_the_function_and_its_options_count():
    assert len({key(), key(fn=digest), key(level=1), key(level=2)}) == 4


@pytest.mark.parametrize("name", ["jax", "jaxlib", "equinox", "optax", "numpy"])
def test_versions_count(name, monkeypatch):
    before = key()
    monkeypatch.setattr(importlib.import_module(name), "__version__", "0")
    assert key() != before


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
        lambda patch: patch.setattr(environment, "processor", lambda: ["flags: sse2"]),
        lambda patch: patch.setattr(environment, "_cores", lambda: 1000),
        lambda patch: patch.setattr(jax, "devices", lambda n, d=jax.devices: d(n) * 2),
    ],
)
def test_flags_and_hardware_count(change, monkeypatch):
    before = key()
    change(monkeypatch)
    assert key() != before


@pytest.mark.parametrize(
    "context",
    [
        lambda: jax.enable_x64(False),
        lambda: jax.default_matmul_precision("bfloat16"),
        lambda: jax.threefry_partitionable(False),
        lambda: jax.default_device(jax.devices()[0]),
    ],
)
def test_settings_count_also_when_set_for_one_thread(context):
    before = key()
    with context():
        assert key() != before


def test_the_source_counts_and_must_be_the_one_imported(tmp_path, monkeypatch):
    before = key()
    monkeypatch.setattr(environment, "_PACKAGE", tmp_path)
    keys = {before}
    for text in ("x = 1", "x = 2"):
        (tmp_path / "module.py").write_text(text)
        with pytest.raises(Undigestible):
            key()
        source = environment.source_digest(tmp_path)
        monkeypatch.setattr(environment, "_IMPORTED_SOURCE", source)
        keys.add(key())
    assert len(keys) == 3


def test_functions_have_a_key_whether_or_not_jax_exports_their_primitives():
    functions = [
        lambda x: jnp.diag(jnp.outer(x, x)).sum(),
        lambda x: jnp.linalg.slogdet(jnp.diag(jnp.tile(x, 2)))[1],
        lambda x: x @ jnp.linalg.solve(jnp.diag(x), x),
        lambda x: x @ jax.random.normal(jax.random.key(0), (3,)),
        lambda x: jnp.interp(x, jnp.arange(3.0), jnp.arange(3.0) ** 2).sum(),
    ]
    assert len({key(oracle(fn)) for fn in functions}) == len(functions)


def through_own_primitive(x):
    primitive = Primitive("exp")
    primitive.def_abstract_eval(lambda aval: aval)
    return primitive.bind(x[0])


def through_callback(x):
    return x[0] + jax.pure_callback(lambda: 0.0, jax.ShapeDtypeStruct((), x.dtype))


REFUSED = {
    "object": object,
    "lambda": lambda: lambda: 0,
    "function": lambda: oracle,
    "method": lambda: vral.VRAL().init.__func__.__get__(OwnSolver()),
    "optimiser": lambda: optax.adam(0.1),
    "schedule": lambda: jax.tree_util.Partial(optax.constant_schedule(0.1)),
    "tuple with a method": lambda: Clever(1),
    "set": lambda: OwnBox(0, 1),
    "solver": OwnSolver,
    "callback": lambda: oracle(through_callback),
    "primitive": lambda: oracle(through_own_primitive),
}


@pytest.mark.parametrize("name", REFUSED)
def test_code_that_is_not_pinned_has_no_key(name):
    value = REFUSED[name]()
    with pytest.raises(Undigestible):
        key(value)
