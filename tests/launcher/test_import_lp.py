import warnings

import highspy
import pytest
from hypothesis import given

import fairmesh
from fairmesh import InputError, Instance, importers
from support.cases import instances, shared

PULP = """*SENSE:Maximize
NAME m
ROWS
 N  OBJ
 L  cap
COLUMNS
    x  cap 1  OBJ 3
    y  cap 2  OBJ 2
RHS
    RHS cap 10
BOUNDS
 UP BND x 4
ENDATA
"""


def model(objective, rows, rest=""):
    return f"{objective}\nsubject to\n{rows}\n{rest}\nend\n"


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "model").write_text(text)
        return importers.lp(tmp_path / "model")

    return load


@pytest.mark.parametrize(
    ("text", "omega"),
    [
        (PULP, 3 * 4 + 2 * 3),
        (model("min -3 x - 2 y", "cap: -x - 2 y >= -10", "bounds\n x <= 4"), 18),
        (
            model("max w", "cap: x + 2 y <= 10\nn: x - w >= 0\ns: w - y <= 0", "bounds\n w free"),
            10 / 3,
        ),
        (model("min -3 w", "cap: x + y <= 9\nn: x - 2 w >= 0\ns: y - w >= 0"), 9),
        (model("max w", "cap: x <= 9\nn: x - w >= 0", "bounds\n w <= 2"), 2),
        (model("max x", "cap: 2 x + y <= 9\nr: x + y >= 0"), 4.5),
        (model("max x + ONE_VAR_CONSTANT", "c: x <= 3\nk: ONE_VAR_CONSTANT = 1"), 3),
    ],
)
def test_optimum_worked_by_hand(load, text, omega):
    assert fairmesh.solve(load(text), "exact").omega == pytest.approx(omega)


def test_integers_are_relaxed_aloud(load):
    with pytest.warns(UserWarning, match='relaxed.*"y"'):
        instance = load(model("max x + y", "c: 2 x + 2 y <= 3", "binary\n y\nbounds\n x <= 0.75"))
    assert fairmesh.solve(instance, "exact").omega == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("text", "culprit"),
    [
        (model("max x + y", "ok: x + y <= 1\nmix: x - y <= 1"), 'row "mix" has a term in "y"'),
        (model("max x + y", "ok: x + y <= 2\nfloor: x + y >= 1"), 'row "floor" sets a minimum'),
        (model("max x + y", "same: x + y = 1"), 'row "same" is an equation'),
        (model("max w", "c: x <= 1\nbonus: x - w >= -2"), 'row "bonus" has the constant 2'),
        (model("max x - y", "c: x + y <= 1"), 'term in "y" is a cost'),
        (PULP.replace("*SENSE:Maximize\n", ""), 'term in "x" is a cost'),
        (
            model("max x + y", "c: x + y <= 3", "bounds\n y >= 1"),
            'variable "y" has the lower bound 1',
        ),
        (model("max x + y", "c: x <= 1"), '"y" .* uses no resource'),
        (model("min -x + [ 2 x * y ] / 2", "c: x + y <= 1"), 'quadratic term "x" × "y"'),
        (model("max x", "c: x + [ y ^ 2 ] <= 1"), "cannot read"),
        (PULP.replace("OBJ 2", "cop 2"), '"cop"'),
        ("hello", "HiGHS"),
    ],
)
def test_other_model_is_refused_with_the_row_or_term(load, text, culprit):
    with pytest.raises(InputError, match=f"model: .*{culprit}"):
        load(text)


@given(instance=instances())
def test_exported_model_has_the_same_optimum_for_highs_and_comes_back(tmp_path_factory, instance):
    instance.save(path := tmp_path_factory.getbasetemp() / "model.mps")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)  # The first solve fixes it for later tests on this thread.
    highs.readModel(str(path))
    highs.run()
    assert -highs.getObjectiveValue() == pytest.approx(fairmesh.solve(instance, "exact").omega)
    assert importers.lp(path).to_dict() == instance.to_dict()


def test_awkward_names_stay_apart_in_a_model(tmp_path):
    names = ["a b", "a_b", "omega", "RHS", "*", "é", "NAME"]
    rows = {name: {"agents": {name: 1}} for name in names}
    Instance(rows, rows).save(tmp_path / "model.mps")
    instance = importers.lp(tmp_path / "model.mps")
    assert len(instance.agents) == len(instance.parties.names) == len(names)


@pytest.mark.parametrize(
    ("name", "optimum"), [("chip.mps", 900), ("blending.mps", 3200), ("block_milp.lp", 120.1988095)]
)
def test_real_packing_model_has_its_published_optimum(name, optimum):
    with warnings.catch_warnings(action="ignore"):
        instance = importers.lp(shared(f"data/lp/packing_{name}"))
    assert fairmesh.solve(instance, "exact").omega == pytest.approx(optimum)


@pytest.mark.parametrize(("name", "culprit"), [("afiro", '"R09"'), ("qjh", "quadratic")])
def test_real_model_of_another_kind_is_refused(name, culprit):
    with pytest.raises(InputError, match=culprit):
        importers.lp(shared(f"data/lp/refuse_{name}.mps"))
