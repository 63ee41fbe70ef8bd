import pytest

from tests.cli.cases import RETURNS
from vral_jax._cli.main import main
from vral_jax._files import Options, read_returns


@pytest.fixture
def save(tmp_path):
    def save(content, name="prices.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(path)

    return save


@pytest.fixture
def read(save):
    return lambda content, **options: read_returns([save(content)], Options(**options))


@pytest.fixture
def run(save, capsys):
    def run(*flags, content=RETURNS):
        code = main(["portfolio", save(content), "--level", "0.75", *map(str, flags)])
        return code, *capsys.readouterr()

    return run
