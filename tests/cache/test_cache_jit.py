"""A new `CachedJit` remembers nothing, and so stands for a later process."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vral_jax as vral
from vral_jax._cache import loading, location
from vral_jax._cache.jit import CachedJit
from vral_jax._cache.store import Store

pytestmark = pytest.mark.core

X = np.arange(3.0)


@pytest.fixture
def traces():
    return []


@pytest.fixture
def fresh(traces):
    def fresh(**options):
        def scale(x, factor=2, unused=None):
            traces.append(factor)
            return {"x": factor * x, "status": vral.Status.stalled, "label": "scaled"}

        return CachedJit(scale, lambda: options)

    return fresh


def test_a_kept_program_is_not_traced_again(folder, fresh, traces):
    first = fresh()(X, 2, np.ones(2))
    later = fresh()(X + 1, 2, np.ones(2))
    assert len(traces) == 1
    assert jax.tree.structure(later) == jax.tree.structure(first)
    assert later["status"] == vral.Status.stalled and later["label"] == "scaled"
    assert not later["x"].committed
    np.testing.assert_array_equal(later["x"], 2 * (X + 1))


def test_later_functions_share_the_first_ones_entry(folder, traces):
    def double(x):
        traces.append("first")
        return {"x": 2 * x}

    def add(x, carried):
        traces.append("later")
        return carried["x"] + x

    for _ in range(2):
        first, later = CachedJit(double, then=[add]).bound(X).calls
        np.testing.assert_array_equal(later(first()), 3 * X)
    assert traces == ["first", "later"] and len(list(folder.iterdir())) == 1


def test_a_warm_call_leaves_the_disk_alone_and_tells_types_apart(folder, fresh, traces):
    program, whole = fresh(), np.arange(3)
    program(whole, 2)
    next(folder.iterdir()).unlink()
    program(whole, 2)
    assert len(traces) == 1 and not list(folder.iterdir())
    assert program(whole, 2.0)["x"].dtype == float


@pytest.mark.parametrize("has_checksum", [False, True])
def test_a_bad_entry_is_rebuilt(folder, fresh, traces, has_checksum):
    fresh()(X)
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:100])
    if has_checksum:
        Store(folder).write(entry.stem, b"no program")
    for _ in range(2):
        np.testing.assert_array_equal(fresh()(X)["x"], 2 * X)
    assert len(traces) == 2


def test_only_the_right_preloaded_program_is_used(folder, fresh, traces):
    fresh()(X, 2)
    loading.preload_latest()
    np.testing.assert_array_equal(fresh()(X, 3)["x"], 3 * X)
    assert len(loading._loading) == 1
    np.testing.assert_array_equal(fresh()(X, 2)["x"], 2 * X)
    assert traces == [2, 3] and not loading._loading


def test_a_program_from_another_context_is_not_preloaded(folder, fresh):
    with jax.enable_x64(False):
        fresh()(X)
    loading.preload_latest()
    assert not loading._loading


def test_a_program_is_kept_and_preloaded_with_x64_on_for_one_thread(folder, fresh, traces):
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            fresh()(X)
            loading.preload_latest()
            assert len(loading._loading) == 1
            wide = fresh()(X + 1e-12)["x"]
        narrow = fresh()(X)["x"]
    finally:
        jax.config.update("jax_enable_x64", True)
    assert len(traces) == 2 and narrow.dtype == np.float32
    np.testing.assert_array_equal(wide, 2 * (X + 1e-12), strict=True)


def without_jit(program):
    with jax.disable_jit():
        return program(X)


@pytest.mark.parametrize(
    "call",
    [
        lambda program: program(X, 2, object())["x"],
        lambda program: jax.jit(lambda x: program(x)["x"])(X),
        lambda program: jax.jit(lambda: program(X)["x"])(),
        lambda program: jax.vmap(lambda x: program(x)["x"])(X),
        lambda program: without_jit(program)["x"],
    ],
)
@pytest.mark.parametrize("options", [{}, {"xla_embed_ir_in_executable": False}])
def test_other_calls_take_the_ordinary_path(folder, fresh, call, options):
    np.testing.assert_array_equal(call(fresh(**options)), 2 * X)
    assert not folder.exists()


@pytest.mark.parametrize("extra", [None, object()])
def test_compiler_options_reach_the_compiler(folder, fresh, extra):
    with pytest.raises(Exception, match="no_such_option"):
        fresh(no_such_option=1)(X, 2, extra)


def test_a_program_with_a_callback_runs_but_is_not_kept(folder):
    def echo(x):
        return jax.pure_callback(np.negative, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    chex.assert_trees_all_equal(CachedJit(echo)(X), jnp.asarray(-X))
    assert not list(folder.iterdir())


def test_a_shared_folder_is_neither_read_nor_written(folder, fresh, traces):
    fresh()(X)
    folder.chmod(0o777)
    fresh()(X)
    fresh()(X, 3)
    assert len(traces) == 3 and len(list(folder.iterdir())) == 1


@pytest.mark.parametrize(
    ("given", "is_enabled", "is_used"),
    [(None, True, False), ("a", True, True), ("a", False, False), ("gs://a", True, False)],
)
def test_the_library_follows_the_settings_of_jax(monkeypatch, given, is_enabled, is_used):
    monkeypatch.setattr(type(jax.config), "jax_compilation_cache_dir", given)
    monkeypatch.setattr(type(jax.config), "jax_enable_compilation_cache", is_enabled)
    assert (location.cache_folder() is not None) == is_used
