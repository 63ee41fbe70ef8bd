import pytest

from tests.cli.cases import RETURNS
from vral_jax._app.main import main


@pytest.fixture
def run(save, capsys):
    def run(*flags, content=RETURNS):
        code = main(["portfolio", save(content), "--level", "0.75", *map(str, flags)])
        return code, *capsys.readouterr()

    return run
