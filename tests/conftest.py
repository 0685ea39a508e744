"""Most tests spend their time compiling, so XLA's optimiser is off unless a test asks for it."""

import gc
import itertools
import os
from importlib import metadata
from pathlib import Path

import pytest
from hypothesis import settings

# Later XLAs have dropped the older emitters, which compile fastest, and abort on their flag.
HAS_OLD_EMITTERS = metadata.version("jaxlib").startswith("0.10.")
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0" + (
    " --xla_cpu_use_fusion_emitters=false" * HAS_OLD_EMITTERS
)
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ.setdefault("JAXCOP_CACHE", str(Path(__file__).parents[1] / ".pytest_cache" / "xla"))
# Worker processes share the cache through JAX's own settings.
os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ["JAXCOP_CACHE"]
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
_TESTS = itertools.count()


@pytest.fixture(autouse=True)
def room_for_programs():
    """Tests also compile through `jax.jit` and with other options, and Linux limits the kernels of a process."""
    yield
    import jax

    from jaxcop.engine import limits, program
    from tests.support import _OPTIMISED_PROGRAMS

    if next(_TESTS) % 10 == 0 and limits.mappings() < 30_000:
        for clear in (program.compiled.cache_clear, _OPTIMISED_PROGRAMS.cache_clear, jax.clear_caches, gc.collect):
            clear()


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="module")
def optimised():
    """Compile with the options that users get, for tests of those and for modules that spend their time running."""
    from tests.support import users_options

    with users_options():
        yield


@pytest.fixture(scope="session")
def eyes():
    import jaxcop as jc

    return jc.datasets.retinopathy()


@pytest.fixture(scope="session")
def post(eyes):
    import jaxcop as jc
    from tests.support import PAPER_MODEL

    return jc.fit(PAPER_MODEL, eyes)


@pytest.fixture(scope="session")
def best(eyes):
    import jaxcop as jc

    return jc.mle(jc.Model("clayton", "weibull"), eyes)


@pytest.fixture(scope="session")
def study():
    import jaxcop as jc
    from tests.support import D1, PAPER_MODEL, TRUTHS

    truth = {"D1": D1, "D2": TRUTHS["D2"]}
    return jc.study.run(PAPER_MODEL, truth, 25, [0, 0.3], ["auto", "mle"], replicates=20, seed=1)
