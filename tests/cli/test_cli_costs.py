"""`--costs` and `--holdings`. In `RETURNS`, a weight w earns 0.02 w and risks 0.1 w."""

import json

import numpy as np
import pytest

from vral_jax._app.files import InputError, Options
from vral_jax._app.files.holdings import read_holdings
from vral_jax._app.outputs import weights_csv

NAMES = ["=A", "Nestlé, S.A.", "7203"]


@pytest.fixture
def trade(run, save):
    path = save("asset,weight\nrisky,0.2\ncash,0.8\n", "held.csv")
    return lambda *flags: run("--max-cvar", "0.03", "--holdings", path, *flags)


def test_the_limit_counts_the_cost_of_trading(trade):
    # Buying t of `risky` trades 2 t, so 0.1 (0.2 + t) + 0.005 × 2 t = 0.03.
    bought = 0.01 / 0.11
    answer = json.loads(trade("--costs", "0.5%", "--json")[1])
    assert answer["weights"]["risky"] == pytest.approx(0.2 + bought, rel=1e-4)
    assert answer["trades"] == pytest.approx(
        {
            "turnover": 2 * bought,
            "cost": 0.01 * bought,
            "net_mean_return": 0.004 + 0.01 * bought,
            "net_cvar": 0.03,
        },
        rel=1e-3,
    )
    assert "Trading 18.18% of the portfolio costs 0.091%" in trade("--costs", "0.5%")[1]


def test_a_trade_that_costs_more_than_it_earns_is_not_made(trade):
    answer = json.loads(trade("--costs", "2%", "--json")[1])
    assert answer["weights"] == {"risky": 0.2, "cash": 0.8}
    assert answer["trades"]["cost"] == 0


def test_output_does_not_replace_the_holdings(trade, tmp_path):
    code, _, err = trade("--costs", "2%", "--output", tmp_path / "held.csv")
    assert code == 2 and "uses that file already" in err


@pytest.mark.parametrize(
    "content",
    [
        weights_csv({"7203": 0.625, "=A": 0.375, "gone": 0.0}),
        "=A,0.375\n7203,0.625",
        "My shares\n\nTitel;Anteil\n=A;37,5 %\n7203;62,5 %\nSumme;100 %\n",
        "Ticker\tWeight\n=A\t37.5\n7203\t50\nNestlé, S.A.\t\n7203\t12.5\n",
        "Weight,Ticker\n0.375,=A\n0.625,7203\n1,Total\n",
        "Name,Ticker,Weight,Note\nAcme,=A,37.5%,\nToyota,7203,62.5%,like =A\n",
        "=A,0.3749625\n7203,0.6249375\n",
    ],
)
def test_holdings_as_people_write_them(save, content):
    np.testing.assert_allclose(
        read_holdings(save(content), NAMES, Options()), [0.375, 0, 0.625]
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("=A,0.5\nB,0.5\n", "line 2: the asset 'B' is not in use"),
        ("=A,0.5\n7203,half\n", "line 2: the asset '7203' needs one weight"),
        ("=A,10,0.5\n", "line 1: the asset '=A' needs one weight"),
        ("Acme,=A,0.5\nBeta,B,0.5\n", "line 2: the asset 'B' is not in use"),
        ("=A,120\n7203,300\n", "total 420"),
        ("asset,weight\n", "total 0"),
    ],
)
def test_holdings_in_doubt_are_refused(save, content, message):
    with pytest.raises(InputError, match=message):
        read_holdings(save(content), NAMES, Options())
