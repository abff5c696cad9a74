"""Random frames, written to files and read back, give the same estimates or name the cause."""

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest

import ivsensitivity as ivs
from tests.references.subjects import MODELS, NOBS, Subject, assert_same, make_data

ANSWERS = [("No", "Yes"), ("2. No", "1. Yes"), ("FALSE", "TRUE"), ("n", "y")]
PERIODS = [(2018, 2019), ("2019Q4", "2020Q1"), ("2011-12-31", "2012-12-31"), ("pre", "post")]
TERMS = ["u", "region", "I(inc**4)", "np.log(inc)", "u.shift(1)", "I(region == 'Süd')"]
CLEAN_TERMS = {"I(inc**4)": "I((inc / 1e5)**4)"}


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return io.BytesIO(buffer.getvalue())


def stata(frame):
    # Stata has no long integers, so its users hold long identifiers as text.
    long = frame.g.max() > 2**31
    frame = frame.assign(g=frame.g.astype("string").astype(object).fillna("")) if long else frame
    return written(lambda file: frame.to_stata(file, write_index=False, version=118))


def csv(frame, **options):
    return written(lambda file: frame.to_csv(file, index=False, **options))


def parquet(frame):
    return written(frame.to_parquet)


ROUTES = {
    "Stata": lambda f: pd.read_stata(stata(f)),
    "Stata with missing codes": lambda f: pd.read_stata(
        stata(f.astype(dict.fromkeys(f.select_dtypes("category"), object))), convert_missing=True
    ),
    "CSV": lambda f: pd.read_csv(csv(f)),
    "CSV with dots": lambda f: pd.read_csv(csv(f, na_rep=".")),
    "CSV as text": lambda f: pd.read_csv(csv(f), dtype=str, keep_default_na=False),
    "CSV with decimal commas": lambda f: pd.read_csv(csv(f, sep=";", decimal=","), sep=";"),
    "CSV by polars": lambda f: pl.read_csv(csv(f), infer_schema_length=None),
    "CSV by pyarrow": lambda f: pyarrow.csv.read_csv(csv(f)),
    "Parquet": lambda f: pd.read_parquet(parquet(f)),
    "Parquet with Arrow types": lambda f: pd.read_parquet(parquet(f), dtype_backend="pyarrow"),
    "Parquet by polars": lambda f: pl.read_parquet(parquet(f)),
    "Parquet by pyarrow": lambda f: pyarrow.parquet.read_table(parquet(f)),
    "polars": pl.from_pandas,
    "pyarrow": pa.Table.from_pandas,
}


def random_frames(rng):
    """Return a frame of plain numbers, and the same facts as a user might hold them."""
    clean = make_data().assign(inc=rng.integers(80_000, 120_000, NOBS))
    clean["region"] = rng.choice(["Nord", "Süd", "Ost, West"], NOBS)
    holed = rng.choice(["y", "d", "u", "region", "g", "w"], 3, replace=False)
    gaps = {name: rng.random(NOBS) < 0.01 for name in holed}
    user = clean.assign(g=pd.array(clean.g + rng.choice([0, 2 * 10**16]), "Int64"))
    user["t"] = np.take(PERIODS[rng.integers(len(PERIODS))], clean.t)
    for name in "ydz":
        labels = ANSWERS[rng.integers(len(ANSWERS))]
        coded = pd.Categorical.from_codes(1 - clean[name], labels[::-1], ordered=True)
        user[name] = [clean[name], coded, coded.astype(object)][rng.integers(3)]
    if rng.random() < 0.5:
        user["region"] = user.region.astype("category")
    return [f.assign(**{k: f[k].mask(gap) for k, gap in gaps.items()}) for f in (clean, user)]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(MODELS)))
def test_a_round_trip_changes_nothing_silently(seed):
    rng, model = np.random.default_rng(seed), Subject(MODELS[seed % len(MODELS)])
    clean, user = random_frames(rng)
    terms = rng.choice(TERMS, 2, replace=False)
    formula, options = "y ~ [d ~ z] + {} + {}", {"groups": "g", "weights": "w"}
    with warnings.catch_warnings(action="ignore", category=ivs.SensitivityWarning):
        expected = model.fit(
            clean, formula.format(*(CLEAN_TERMS.get(t, t) for t in terms)), **options
        )
    for route, convert in ROUTES.items():
        loaded = convert(user)
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = model.fit(loaded, formula.format(*terms), **options)
        # pandas itself rounds long integers in a CSV column that has gaps.
        rounded = (
            isinstance(loaded, pd.DataFrame) and loaded.g.dtype == float and loaded.g.max() > 2**53
        )
        named = any("g holds identifiers as floats" in str(w.message) for w in caught)
        assert named == rounded, route
        if not rounded:
            assert_same(found, expected)
