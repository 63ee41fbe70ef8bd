from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse

import vral_jax as vral

COLUMNS = {"count": [1, 2], "price": [0.5, 1.5], "flag": [True, False]}
MIXED = pd.DataFrame(COLUMNS)
TABLES = {
    "mixed": MIXED,
    "nullable": MIXED.convert_dtypes(),
    "backed by Arrow": MIXED.convert_dtypes(dtype_backend="pyarrow"),
    "objects": MIXED.astype(object).assign(price=[Decimal("0.5"), Decimal("1.5")]),
    "repeated names": MIXED.set_axis(["a", "a", "b"], axis=1),
    "Polars": pl.DataFrame(COLUMNS),
    "Arrow": pa.table(COLUMNS),
}


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_a_table_of_numbers_is_one_array(table):
    np.testing.assert_array_equal(vral.Dataset(table).rows, [[1, 0.5, 1], [2, 1.5, 0]])


def test_nullable_columns_keep_their_kind():
    rows = vral.Dataset(dict(MIXED.convert_dtypes().items())).rows
    assert [rows[name].dtype.kind for name in COLUMNS] == ["i", "f", "b"]


@pytest.mark.parametrize("values", [[1, None], [0.5, None], [True, None]])
@pytest.mark.parametrize(
    "build", [lambda c: pd.DataFrame(c).convert_dtypes(), pl.DataFrame, pa.table]
)
def test_a_missing_value_is_named_by_column_and_row(build, values):
    with pytest.raises(ValueError, match=r"missing value, first at rows\['b'\]\[1\]"):
        vral.Dataset(build({"a": [1.5, 2.5], "b": values}))


@pytest.mark.parametrize("values", [["1", "2"], pd.to_datetime([0, 1]), [1j, 2j]])
def test_a_column_of_other_things_is_named(values):
    with pytest.raises(ValueError, match=r"rows\['b'\] must hold real numbers"):
        vral.Dataset(MIXED.assign(b=values))


def test_a_sparse_matrix_is_told_which_form_to_take():
    with pytest.raises(ValueError, match="sparse matrix.*column numbers and values"):
        vral.Dataset(scipy.sparse.eye_array(3))
