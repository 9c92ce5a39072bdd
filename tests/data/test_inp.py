import pytest

from popssm import Data, DataError, PopssmWarning, read_inp
from popssm.data.data import read_item

pytestmark = pytest.mark.filterwarnings("error::popssm.PopssmWarning")
MATRIX = "recovery matrix group=1;\n03 01 00;\n   02 04;\n50 40;\n"


@pytest.fixture
def marray(write):
    """The rows of the m-array that an .inp file gives."""

    def marray(text, kind="recaptures", where=None, states=None, **options):
        data = Data(birds=read_inp(write(text, "birds.inp"), first_year=2000, **options))
        return data._encounters("birds", kind, where, states).marray(kind, states).values.tolist()

    return marray


@pytest.mark.parametrize(
    "text",
    [
        "110 2;\n101 1;\n",
        "110 2;\r\n101 1;\r\n\x1a",
        "110\t2 ;\r101\t1 ;",
        "110 2; 101\n1;;",
        "110 2;\n101 1;\n".encode("utf-16"),
        "/* étang; 111 9;\n two lines */\n/*a*/110/*b*/2/*c*/;/*d*/\n101 1; /**/".encode("cp1252"),
        "110 1;\n101 1;\n110 1;\n111 0;\n",
        "110 1 0;\n110 0 1;\n101 1 0;\n",
        "/* 2 groups */ 110 1 1;\n101 0 1;\n",
    ],
)
def test_forms(marray, text):
    assert marray(text) == [[2000, 3, 2, 1, 0], [2001, 2, 0, 0, 2]]


def test_named_groups(marray):
    rows = marray("110 2 5;\n101 1 0;", where={"group": "female"}, groups=["male", "female"])
    assert rows == [[2000, 5, 5, 0, 0], [2001, 5, 0, 0, 5]]


def test_a_guess_at_the_groups_is_announced(marray):
    with pytest.warns(PopssmWarning, match="taken for the frequencies of 2 groups"):
        assert marray("11 2 5;\n10 1 0;", where={"group": 2}) == [[2000, 5, 5, 0]]


def test_negative_frequencies_are_losses_on_capture(marray):
    assert marray("110 -2;\n110 1;") == [[2000, 3, 3, 0, 0], [2001, 1, 0, 0, 1]]


def test_dots_are_years_without_effort(write):
    data = Data(birds=read_item(f"{write('1.1 2;1.0 1;', 'birds.inp')}@2000"))
    assert data._encounters("birds", "recaptures").unsampled == {2001}


def test_individual_covariates(marray):
    text = "11 1 0 1.16;\n10 1 1 0.98;\n"
    with pytest.warns(PopssmWarning, match="2 individual covariate.*unused"):
        assert marray("/* groups=1 */" + text) == [[2000, 2, 1, 1]]
    assert marray(text, where={"adult": 1}, covariates=["adult", "mass"]) == [[2000, 1, 0, 1]]


def test_live_dead_pairs(marray):
    # 2000:dead, 2001:alive, 2001:dead
    assert marray("1011 2;\n1100 1;", "live_dead") == [[2000, 3, 1, 2, 0, 0], [2001, 2, 0, 0, 2, 0]]


def test_multistate_codes(marray):
    rows = marray("AB 2;\nBB 1;\nA0 4;", "multistate", states=["A", "B"])
    assert rows == [[2000, "A", 6, 0, 2, 4], [2000, "B", 1, 0, 1, 0]]


def test_recovery_matrices(marray):
    first = [[2000, 50, 3, 1, 0, 46], [2001, 40, 0, 2, 4, 34], [2002, 0, 0, 0, 0, 0]]
    assert marray(MATRIX, "recoveries") == first
    assert marray(MATRIX.replace("   02", "00 02"), "recoveries") == first
    both = MATRIX + "Recovery Matrix Group = 2;\n1 1 1;\n0 0;\n9 8;"
    assert marray(both, "recoveries", {"group": "adult"}, groups=["adult", "young"]) == first
    assert marray(both, "recoveries")[0] == [2000, 59, 4, 2, 1, 52]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("/* nothing */", "holds no records"),
        ("11 1;\n10 1", "row 2.*does not end in a semicolon"),
        ("11 1;\n10 1\n01 1;", "row 2.*not laid out like row 1"),
        ("/* a\nb */ 11 1;\n101 1;", "row 3.*not laid out like row 2"),
        ("11 1;\n/* open\n10 1;", "row 2: a comment is never closed"),
        ("11 1;\n10 one;", "row 2.*not a history followed by numbers"),
        ("11;\n10;", "row 1.*not a history followed by numbers"),
        ("11 1;\n10 1.5;", "row 2.*not all whole numbers"),
        ("11 1 1;\n10 1 0;", "how many are group frequencies"),
        ("11 1;\n1X 1;", "row 2: the code 'X' for 2001"),
        (MATRIX, "Use Recoveries"),
        (MATRIX.replace("50 40", "50 5"), "row 3: the 5 animals ringed in 2001 have 6 recoveries"),
        (MATRIX.replace("50 40;", ""), "must end with a row of the numbers ringed|row 2"),
        (MATRIX + MATRIX, "row 5: group 1 already has a matrix"),
    ],
)
def test_refusals(marray, text, message):
    with pytest.raises(DataError, match=f"birds.inp.*({message})"):
        marray(text)


def test_options_must_fit(marray, write):
    with pytest.raises(DataError, match="does not fit the groups"):
        marray("11 1;", groups=["male", "female"])
    with pytest.raises(DataError, match="list of different names"):
        marray("11 1;", groups="male")
    with pytest.raises(DataError, match=r"read_inp\(.*first_year="):
        Data(birds=write("11 1;", "birds.inp"))
