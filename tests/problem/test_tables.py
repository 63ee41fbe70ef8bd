from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
import scipy.sparse

import vral_jax as vral
from vral_jax._problem.tables import as_numbers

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


GAPPED = pa.array([1, None, 2])
NULLS = {
    "array": GAPPED,
    "chunked": pa.chunked_array([[1], [None, 2]]),
    "dictionary": GAPPED.dictionary_encode(),
    "null in the dictionary": GAPPED.dictionary_encode(null_encoding="encode"),
    "chunked dictionary": pa.chunked_array([[1], [None, 2]]).dictionary_encode(),
    "runs": pc.run_end_encode(GAPPED),
    "booleans": pa.array([True, None, False]),
}


@pytest.mark.parametrize("column", NULLS.values(), ids=NULLS)
def test_a_null_is_named_in_any_arrow_column(column):
    for rows in (pa.table({"b": column}), {"b": column}):
        with pytest.raises(ValueError, match=r"missing value, first at rows\['b'\]\[1\]"):
            vral.Dataset(rows)


@pytest.mark.parametrize(
    "column",
    [
        pl.Series([True, None]),
        pl.Series([[1, 2], [3, None]], dtype=pl.Array(pl.Int64, 2)),
        pd.array([1, None]),
        pd.Series([1, None], dtype="category"),
        pd.Series(pd.arrays.ArrowExtensionArray(NULLS["dictionary"])),
        pd.Series(pd.arrays.ArrowExtensionArray(NULLS["null in the dictionary"])),
    ],
)
def test_a_null_is_named_in_a_column_on_its_own(column):
    with pytest.raises(ValueError, match=r"missing value, first at rows\[1\]"):
        vral.Dataset(column)


def test_a_dictionary_gives_its_values_and_arrows_labels_may_repeat():
    coded = pa.array([7, 5, 7]).dictionary_encode()
    table = pa.table([coded, pa.array([1, 2, 3])], names=["a", "a"])
    np.testing.assert_array_equal(as_numbers(table, "rows"), [[7, 1], [5, 2], [7, 3]])


@pytest.mark.parametrize("build", [pd.DataFrame, pl.DataFrame, pa.table])
def test_no_integer_is_rounded(build):
    odd, halves = np.array([1, 2**53 + 1]), np.float32([0.5, 1.5])
    assert as_numbers(build({"a": odd, "b": np.int8([1, 2])}), "rows")[1, 0] == 2**53 + 1
    held = as_numbers(build({"a": odd - 1, "b": halves}), "rows")
    assert held.tolist() == [[0, 0.5], [2**53, 1.5]]
    for other in (halves, np.uint64([1, 2])):
        with pytest.raises(ValueError, match=rf"rows\['a'\] holds the integer {2**53 + 1}"):
            as_numbers(build({"a": odd, "b": other}), "rows")


def test_no_integer_among_objects_is_rounded():
    with pytest.raises(ValueError, match="float64 would round"):
        as_numbers(pd.Series([0.5, 2**53 + 1], dtype=object), "rows")
