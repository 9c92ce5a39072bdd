import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

from popssm import Data, read_histories, read_inp


def marray(item, kind="recaptures", where=None):
    return Data(birds=item)._encounters("birds", kind, where).marray(kind)


def test_every_series(shared):
    """Tables with a row for each year, or for each year and site."""
    frames = {path: pd.read_csv(path) for path in shared.glob("data/*/*.csv")}
    read = 0
    for path, frame in frames.items():
        keys = [key for key in ("year", "site") if key in frame]
        if "year" not in keys or frame.duplicated(keys).any():
            continue
        read += 1
        sites = sorted(set(frame["site"])) if "site" in keys else None
        numbers = frame.set_index(keys).select_dtypes("number")
        for name in numbers:
            expected = numbers[name].unstack("site") if sites else numbers[[name]]
            series = Data(path)._series(name, sites and [str(site) for site in sites])
            assert_array_equal(series.years, expected.index)
            assert_allclose(series.values, expected, rtol=1e-14)
    assert read >= 10


@pytest.mark.parametrize(("study", "first_year"), [("hoopoe", 2002), ("woodchat", 1964)])
def test_histories_give_the_published_marrays(shared, study, first_year):
    folder = shared / "data" / study
    data = Data(birds=read_histories(folder / "capture_histories.csv", first_year=first_year))
    young = data._encounters("birds", "recaptures", {"age": "juvenile"})
    juvenile, adult = (marray(folder / f"marray_{age}.csv") for age in ("juvenile", "adult"))
    assert_frame_equal(juvenile, pd.read_csv(folder / "marray_juvenile.csv"))
    assert_frame_equal(young.take(young.age == 0).marray("recaptures"), juvenile)
    everyone = data._encounters("birds", "recaptures").marray("recaptures")
    assert_frame_equal(everyone.iloc[:, 1:], (juvenile + adult).iloc[:, 1:])


def test_lapwing_recoveries(shared):
    path = shared / "data/lapwing/recoveries.csv"
    assert_frame_equal(marray(path, "recoveries"), pd.read_csv(path))


def test_the_dipper_in_both_formats(shared):
    table = read_histories(shared / "data/dipper/capture_histories.csv", first_year=1981)
    inp = read_inp(shared / "data/dipper/dipper.inp", first_year=1981, groups=["male", "female"])
    assert marray(inp)["released"].tolist() == [22, 60, 78, 80, 88, 98]
    for sex in ("male", "female"):
        assert_frame_equal(marray(table, where={"sex": sex}), marray(inp, where={"group": sex}))


def test_mark_input(shared):
    folder = shared / "data/mark"
    mallards = marray(read_inp(folder / "brownadt.inp", first_year=1963), "recoveries")
    assert mallards["ringed"].tolist() == [231, 649, 885, 550, 943, 1077, 1250, 938, 312]
    assert mallards["1971"].tolist() == [0, 1, 6, 3, 12, 18, 30, 22, 21]
    ducks = read_inp(folder / "blckduck.inp", first_year=1)
    assert marray(ducks, "live_dead")["released"][0] == 48

    records = [line.split() for line in (folder / "geese.inp").read_text().splitlines()]
    moved = sum(int(words[1]) for words in records if words and words[0].startswith("12"))
    geese = Data(geese=read_inp(folder / "geese.inp", first_year=1984))
    table = geese._encounters("geese", "multistate", states=["1", "2", "3"]).marray("multistate")
    assert table["1985:2"][0] == moved > 0


@pytest.mark.parametrize("suffix", ["out", "vcv"])
def test_mark_output(shared, suffix):
    reference = pd.read_csv(shared / "reference/dipper_mark_covariance.csv")
    data = Data(dipper=shared / f"data/mark/dipper_phidot_pdot.{suffix}")
    mean, cov = data._estimates("dipper", reference["parameter"].tolist())
    assert_allclose(mean, reference["estimate"], rtol=1e-12)
    assert_allclose(cov, reference[["cov_1", "cov_2"]], rtol=1e-12)
