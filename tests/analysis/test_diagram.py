from itertools import combinations
from xml.etree import ElementTree

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from steps.checks import positive, probability

import popssm as ps
from popssm.document.parts import svg
from popssm.report.graph import graph

phi0, phi1, pi = map(probability, ("phi0", "phi1", "pi"))


def build(*processes, stages=("young", "adult"), **options):
    return ps.Model(stages, initial=10, processes=processes, **options)


def links(model):
    return [{link[:4] for link in step} for step in graph(model._cycle).links]


def test_stochastic_steps_carry_their_rates_and_the_rest_are_solid():
    model = build(
        ps.Survival({"young": phi0, "adult": phi1}),
        ps.Growth("young", "adult", rate=pi),
        ps.Ageing("young", "adult"),
        ps.Birth({"adult": positive("lambda")}, into="young"),
        ps.Harvest("young", rate=pi, stochastic=False),
    )
    stay = ("adult", "adult", False, "")
    assert links(model) == [
        {("young", "young", True, "phi0"), ("adult", "adult", True, "phi1")},
        {("young", "adult", True, "pi"), ("young", "young", True, ""), stay},
        {("young", "adult", False, ""), stay},
        {("adult", "young", True, "lambda"), stay},
        {("young", "young", False, "1 - pi"), stay},
    ]


def test_parents_that_die_are_linked_to_their_recruits():
    law = ps.Poisson(3 * ps.N("adult", at="start"))
    model = build(
        ps.Survival({"adult": 0}), ps.Ageing("young", "adult"), ps.Recruitment("young", law)
    )
    assert links(model)[0] == {("young", "young", False, ""), ("adult", None, True, repr(law))}
    assert (None, "young", True, repr(law)) in links(model)[2]


BUSY = build(
    ps.Birth(
        {"young": phi0 / 2, "adult": phi1, "a very long name for an old stage": 1}, into="egg"
    ),
    ps.Survival({...: ps.inv_logit(phi0 + phi1 * ps.Column("a long name for a covariate"))}),
    ps.SexAssignment("egg", female="young", male="adult", name="hatching"),
    ps.Transition({"young": {"adult": pi}, "adult": {"young": phi0}}),
    ps.Birth({"adult": pi}, into="adult"),
    ps.Movement("young", odds=pi),
    ps.Immigration("young", pi),
    ps.Harvest(..., number=5),
    ps.Dynamics("adult", ps.Poisson(ps.N())),
    stages=["young", "adult", "a very long name for an old stage"],
    sites=["n", "s"],
)


@pytest.mark.parametrize("model", [BUSY, build()], ids=["every block", "no block"])
def test_no_text_overlaps_or_leaves_the_figure(model):
    figure = model.diagram()
    renderer = FigureCanvasAgg(figure).get_renderer()
    boxes = {text: text.get_window_extent(renderer) for text in figure.axes[0].texts}
    assert [(a, b) for a, b in combinations(boxes, 2) if boxes[a].overlaps(boxes[b])] == []
    assert all(figure.bbox.contains(*corner) for box in boxes.values() for corner in box.corners())


def test_names_stay_text():
    stage, rate = "<script>&", "$\\bad{$"
    model = build(ps.Survival({...: probability(rate)}, name='"é"'), stages=[stage])
    texts = set(ElementTree.fromstring(svg(model.diagram())).itertext())
    assert {stage, rate, '"é"'} <= texts
    assert "<script>" not in model._repr_html_() and "image/svg+xml" in model._repr_html_()


def test_a_model_without_stages_has_no_diagram_but_still_displays():
    model = ps.Model(observations=[ps.Recaptures("rings", survival=phi0, detection=pi)])
    assert "Recaptures" in model._repr_html_()
    with pytest.raises(ps.ModelError, match="no stages"):
        model.diagram()
