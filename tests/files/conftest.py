import pytest

from vral_jax._app.files import Options, read_returns


@pytest.fixture
def read(save):
    return lambda content, **options: read_returns([save(content)], Options(**options))
