"""docs/api.md lists every public name, with its real signature, and no other."""

import inspect
import re

import pytest
from docs.manual import read

import popssm as ps
from popssm.batch.fits import Fits
from popssm.checks.predictive import Check
from popssm.comparison.compare import Comparison
from popssm.demography.result import Demography
from popssm.forecast.result import Forecast
from popssm.language.expressions import Expr
from popssm.maximum_likelihood import MaximumLikelihood

# By the name that the page gives an instance of each.
OWNERS = {
    "ps": ps,
    "ps.datasets": ps.datasets,
    "x": Expr,
    "data": ps.Data,
    "model": ps.Model,
    "fit": ps.Fit,
    "best": MaximumLikelihood,
    "findings": Check,
    "comparison": Comparison,
    "demography": Demography,
    "forecast": Forecast,
    "fits": Fits,
    "section": ps.Section,
}
INTERNAL = {
    "fits": {"get", "items", "keys", "values"},  # those of any mapping
}


def listed(prefix):
    """Each name in the first column of a table, with its arguments if it has any."""
    cells = " ".join(re.findall(r"^\| (.*?) \|", read("docs/api.md"), re.MULTILINE))
    return dict(re.findall(rf"`{re.escape(prefix)}\.(\w+)(\(.*?\))?`", cells))


def signature(thing):
    """As the page writes it, or nothing for what users do not call."""
    if inspect.isclass(thing):
        thing = thing.__init__
    if not inspect.isfunction(thing):
        return ""
    given = inspect.signature(thing).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in given if p.name != "self"])
    return re.sub(r"<object object at \w+>", "...", str(bare)).replace("'", '"')


@pytest.mark.parametrize("prefix", OWNERS)
def test_the_page_has_every_public_name_with_its_signature(prefix):
    owner, page = OWNERS[prefix], listed(prefix)
    names = getattr(owner, "__all__", None) or [name for name in dir(owner) if name[0] != "_"]
    real = {
        name: signature(getattr(owner, name))
        for name in names
        if name not in INTERNAL.get(prefix, ())
    }
    assert {name: page.get(name) for name in real} == real
    for name in page.keys() - real.keys():  # attributes that only an instance has
        assert not page[name]
        if hasattr(owner, name):
            continue
        ours = [x for x in owner.__mro__ if x.__module__.startswith("popssm")]
        source = "".join(map(inspect.getsource, ours))
        assert re.search(rf"self\.{name}\b|^ *{name}(:| =)", source, re.MULTILINE)
