import numpy as np
import pytest

from benchmarks.problems import DATA, sp500_returns
from vral_jax._app.files import Options, read_returns

pytestmark = pytest.mark.skipif(
    not DATA.is_dir(), reason="the real data sets are absent; set VRAL_DATA"
)


def test_sp500_matches_a_plain_reading():
    returns = read_returns([str(DATA / "sp500_prices.csv")], Options())
    np.testing.assert_array_equal(returns.values, sp500_returns())


@pytest.mark.parametrize(
    ("name", "shape", "last", "note"),
    [
        ("french_10_industry", (1105, 10), 2.80 / 100, "number 1 of 8"),
        ("yfinance_three_header_rows", (873, 3), 281.74 / 283.78 - 1, "columns: 'Close'"),
        (
            "wide_prices_ragged_start",
            (895, 20),
            1019.97 / 1031.64 - 1,
            "896 of 7,126 dates are complete: 'BABA' lacks 6,230",
        ),
        ("investing_dax_fr", (1757, 1), 19377.25 / 19261.75 - 1, "newest first"),
        (
            "yahoo_dax_null_dayfirst",
            (1262, 1),
            12938.01 / 12855.09 - 1,
            "41 rows with no values",
        ),
    ],
)
def test_downloaded_layouts(name, shape, last, note):
    returns = read_returns([str(DATA / "files" / f"{name}.csv")], Options())
    assert returns.values.shape == shape
    assert returns.values[-1, 0] == pytest.approx(last, abs=1e-6)
    assert note in "\n".join(returns.notes)


@pytest.mark.parametrize(
    "path", sorted(DATA.parent.glob("cases/files/*.csv")), ids=lambda path: path.stem
)
def test_files_as_people_keep_them(path):
    expected = np.loadtxt(path.with_suffix(".expected"), delimiter=",", skiprows=1, ndmin=2)
    np.testing.assert_allclose(
        read_returns([str(path)], Options()).values, expected, atol=1e-8
    )
