"""What a later process finds."""

import json
import shutil

import pytest

from tests.cache.processes import python

SMALL = """
import json, jax, numpy as np, vral_jax as vral
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from vral_jax._cache.jit import CachedJit
from vral_jax._models.portfolio import least_cvar_normal

traces = []

def root(matrix, unused):
    traces.append(1)
    return jax.numpy.linalg.cholesky(matrix).sum()

problem = least_cvar_normal(np.ones(2), np.eye(2), 0.5, 0.9)
oracle = vral.Oracle(problem, np.ones(2), key=jax.random.key(0))
matrix = 4 * np.eye(2)
mesh = Mesh(np.array(jax.devices()[::-1]), ("rows",))
spread = jax.device_put(matrix, NamedSharding(mesh, PartitionSpec("rows")))
program = CachedJit(root)
sums = [
    program(matrix, (vral.VRAL(), oracle, frozenset("abcdef"))),
    program(jax.device_put(matrix, jax.devices()[1]), None),
    program(spread, None),
]
print(json.dumps([len(traces), [float(total) for total in sums]]))
"""
CHANGED_FLAGS = """
import os, sys, jax
jax.numpy.ones(2).sum()
os.environ["XLA_FLAGS"] = sys.argv[1]
from vral_jax._cache.keys import context_key
print(context_key())
"""
LARGE = """
import json, sys, jax, numpy as np
from vral_jax._outer.vral import VRAL
from vral_jax.estimators import CVaRPortfolio

traces, init = [], VRAL._init
VRAL._init = lambda *arguments: traces.append(1) or init(*arguments)
returns = np.array([[0.10, 0], [0.06, 0], [0.02, 0], [-0.10, 0]])
model = CVaRPortfolio(max_cvar=float(sys.argv[1]), level=0.75).fit(returns)
print(json.dumps([len(traces), model.weights_[0]]))
"""


def small(folder, seed):
    done = python(
        SMALL,
        JAX_COMPILATION_CACHE_DIR=folder,
        JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0,
        JAX_NUM_CPU_DEVICES=2,
        PYTHONHASHSEED=seed,
    )
    traces, sums = json.loads(done.stdout)
    assert sums == [4, 4, 4]
    return traces


@pytest.mark.core
def test_keys_agree_and_lapack_runs_on_any_devices(tmp_path):
    assert [small(tmp_path, seed) for seed in (1, 2)] == [3, 0]
    in_jax_cache = [path.name for path in tmp_path.glob("jit_*")]
    assert in_jax_cache and not [name for name in in_jax_cache if "root" in name]


@pytest.mark.core
@pytest.mark.thorough
def test_the_flags_that_xla_read_count_and_the_place_of_the_cache_does_not(tmp_path):
    def key(at_start, folder):
        variables = {"XLA_FLAGS": at_start, "JAX_COMPILATION_CACHE_DIR": tmp_path / folder}
        return python(CHANGED_FLAGS, flag, **variables).stdout

    flag = "--xla_cpu_enable_fast_math=true"
    assert key("", "one") != key(flag, "one") == key(flag, "other")


@pytest.mark.thorough
def test_a_program_that_is_compiled_a_second_time_is_kept_whole(tmp_path):
    small(tmp_path, 1)
    shutil.rmtree(tmp_path / "vral-jax")
    assert [small(tmp_path, seed) for seed in (2, 3)] == [3, 0]


@pytest.mark.thorough
def test_a_later_estimator_does_not_trace_the_solver(tmp_path):
    def fit(limit):
        return json.loads(python(LARGE, limit, JAX_COMPILATION_CACHE_DIR=tmp_path).stdout)

    assert fit("0.03") == [1, pytest.approx(0.3, rel=1e-3)]
    assert fit("0.05") == [0, pytest.approx(0.5, rel=1e-3)]
