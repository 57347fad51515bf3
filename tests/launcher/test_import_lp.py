import logging
import warnings

import highspy
import numpy as np
import pytest
from hypothesis import given
from scipy.optimize import linprog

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
        (model("max 3x+2y", "c:x+2y<=10\nd:-x>=-4"), 18),
        (model("max x + y", "c: x + 2 y + 3 <= 10"), 7),
        (model("max 4 + x", "c: -1e-1 + x\n - 2 <= 1e+1\n -x >= -20\n -x >= -30"), 12.1),
        (model("max x + y", "c: 0 <= 2 x + y <= 7"), 7),
        (model("max x + y", "c: 7 >= 2 x + y >= -inf"), 7),
        (model("max x", "c: 2 x + s = 9", "bounds\n s >= 1"), 4),
        (model("max w", "c: x <= 9\nn: x - 3 w - s = 0"), 3),
        (model("max x", "c: x + 0 y <= 9\nr: x >= 0", "bounds\n x free\n unused free"), 9),
        (model("max w", "cap: x <= 9\nn: x - w >= 0", "bounds\n w = 2"), 2),
        (model("max w", "cap: x <= 9\nn: x - w >= 0", "bounds\n w >= 2"), 9),
        (model("max gen + bin", "c: gen+2bin <= 8", "bounds\n gen <= 2\n bin >= 0"), 5),
        (PULP.replace("OBJ 3", "OBJ -3").replace("OBJ 2", "OBJ -2"), 18),
        (PULP.replace("    y ", "    name "), 18),
        (PULP.replace("BOUNDS", "RANGES\n    RNG cap 10\nBOUNDS"), 18),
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
        (model("min w", "c: x <= 1\nn: x - w >= 0"), 'term in "w" is a cost'),
        (model("max w", "c: x <= 1\nn: x - w >= 0", "bounds\n w = 2"), '"w" .* cannot reach'),
        (model("max w", "c: x <= 9\nn: x - w = 2"), 'row "n" has the constant 2'),
        (model("max x + y", "band: 1 <= x + y <= 2"), 'row "band" sets a minimum'),
        (model("max f[a]", "c: f[a] f[b] <= 1"), r"line 3: .*f\[b\]"),
        (model("max multi-objectives\n a: Priority=1\n x", "c: x <= 1"), "several objectives"),
        (PULP.replace("BOUNDS", "RANGES\n    RNG cap 3\nBOUNDS"), 'row "cap" sets a minimum'),
        (PULP.replace("ROWS", "OBJSENSE\n    UP\nROWS"), 'OBJSENSE is "UP"'),
        (PULP.replace("ROWS", "OBJSENSE MIN\nROWS"), 'term in "x" is a cost'),
        (PULP.replace("ROWS", "OBJNAME OBK\nROWS"), 'OBJNAME is "OBK".*mean "OBJ"'),
        (PULP.replace("RHS\n", "    x  cap 1\nRHS\n"), 'same name "x"'),
    ],
)
def test_other_model_is_refused_with_the_row_or_term(load, text, culprit):
    with pytest.raises(InputError, match=f"model: .*{culprit}"):
        load(text)


@pytest.mark.parametrize(
    "sense",
    ["OBJSENSE MAX", "OBJSENSE    MAXIMIZE", "objsense\tmaximise", "OBJSENSE\n* why\n\n  MAX"],
)
@pytest.mark.parametrize("before", ["NAME", "ROWS", "ENDATA"])
def test_sense_is_read_in_each_form_and_place(load, sense, before):
    text = PULP.removeprefix("*SENSE:Maximize\n").replace(before, f"{sense}\n{before}")
    assert fairmesh.solve(load(text), "exact").omega == pytest.approx(18)


@pytest.mark.parametrize(
    ("section", "row", "omega"),
    [("", "OBJ", 18), ("OBJNAME alt\n", "alt", 35), ("OBJNAME\n    alt\n", "alt", 35)],
)
def test_objective_is_the_named_row_or_else_the_first(load, caplog, section, row, omega):
    text = PULP.replace("ROWS", f"{section}ROWS").replace("COLUMNS", " N  alt\nCOLUMNS")
    with caplog.at_level(logging.INFO, "fairmesh"):
        instance = load(text.replace("RHS\n", "    y  alt 7\nRHS\n"))
    assert fairmesh.solve(instance, "exact").omega == pytest.approx(omega)
    assert f'objective is row "{row}"' in caplog.text


@pytest.mark.parametrize(
    "name", ["f[a,1]", "f[a-b,-1]", "f[a, b]", "f[1][x:y]", "f[[1],2].in", "f(a->b)", "é[1e-3]"]
)
def test_indexed_name_is_kept(load, name):
    instance = load(model(f"max 2{name}+y", f"{name}:{name}+y<=3 \\ a[", f"bounds\n{name}<=1"))
    assert set(instance.agents) == {name, "y"} and name in instance.resources.names
    assert fairmesh.solve(instance, "exact").omega == pytest.approx(4)


def test_equalities_are_relaxed_aloud(load, caplog):
    with caplog.at_level(logging.INFO, "fairmesh"):
        instance = load(model("max w", "c: a + b <= 12\nup: a - w = 0\ndown: 2 w - b = 0"))
    assert fairmesh.solve(instance, "exact").omega == pytest.approx(4)
    assert 'leaves the optimum alone: "up", "down"' in caplog.text


@pytest.mark.parametrize("row", ["2 a - w = 0", "0 <= 2 a - w <= 1"])
def test_equality_that_lowers_the_optimum_is_refused(load, row):
    """Relaxed, a = w = 6. As written, 2 a ≤ w + 1 ≤ a + 1."""
    with pytest.raises(InputError, match=r'row "twice" .* lowers the optimum'):
        load(model("max w", f"c: a <= 6\nonce: a - w >= 0\ntwice: {row}"))


@pytest.mark.parametrize("seed", range(30))
def test_equalities_are_accepted_exactly_when_relaxing_them_changes_nothing(load, seed):
    rng = np.random.default_rng(seed)
    uses = np.append(rng.integers(1, 4, 4), 0)
    gains = np.column_stack([np.eye(3, 4) + rng.choice([0, 0, 3], (3, 4)), [-1] * 3])
    goal = [0, 0, 0, 0, -1]
    exact = -linprog(goal, [uses], [10], gains, [0] * 3).fun
    relaxed = -linprog(goal, [uses, *-gains], [10, 0, 0, 0]).fun

    def terms(row):
        return " ".join(f"{value:+g} {name}" for value, name in zip(row, "abcdw", strict=True))

    text = model("max w", f"{terms(uses)} <= 10\n" + "".join(f"{terms(g)} = 0\n" for g in gains))
    if exact == pytest.approx(relaxed):
        assert fairmesh.solve(load(text), "exact").omega == pytest.approx(exact)
    else:
        with pytest.raises(InputError, match="lowers the optimum"):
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
