import pytest

from fairmesh import InputError
from fairmesh.planning.fault_plans import read_plan, to_toml
from support.cases import chain

CHAIN = chain(40)
CRASH = '[[fault]]\nkind = "crash"\nagents = ["v001"]\n'


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (CRASH + CRASH.replace("v001", "v01"), 'fault 2: .*no agent "v01". Did you mean'),
        (CRASH.replace("crash", "melt"), 'fault 1: "kind" is the text "melt"'),
        (CRASH.replace('["v001"]', '"v001"'), "not a list of names"),
        (CRASH + "fraction = 0.5", "either"),
        (CRASH + "round = 0", '"round" must be from 1'),
        (CRASH + "round = 1\ntime = 2", "both"),
        (CRASH + "time = nan", '"time" is nan'),
        (CRASH + "duration = 2", 'unknown key "duration"'),
        (CRASH + "rond = 2", 'Did you mean "round"'),
        (CRASH + 'kind = "pause"', "not TOML.*line 4|end of document"),
        (CRASH.replace("[[fault]]", "[fault]"), r"\[\[fault\]\]"),
        (CRASH.replace("[[fault]]", "[[faults]]"), 'Did you mean "fault"'),
        ("version = 2\n" + CRASH, "upgrade"),
        ("", "empty"),
        ("a = " + "[" * 5000, "not TOML"),
    ],
)
def test_bad_plan_is_refused_naming_the_place(tmp_path, text, complaint):
    (path := tmp_path / "plan.toml").write_text(text)
    with pytest.raises(InputError, match=f"plan.toml: .*({complaint})"):
        read_plan(path, CHAIN)


def test_fraction_is_fixed_by_its_seed():
    def targets(seed):
        return list(read_plan([{"kind": "crash", "fraction": 0.1, "seed": seed}], CHAIN).targets[0])

    assert targets(1) == targets(1) != targets(2)
    assert len(targets(1)) == 4


def test_plan_reads_the_same_from_a_file_and_from_python(tmp_path):
    entries = [{"kind": " Partition", "agents": ["v003"], "time": 0.5, "direction": "OUT"}]
    (tmp_path / "plan.toml").write_text(to_toml(entries), "utf-16")
    assert read_plan(tmp_path / "plan.toml", CHAIN).faults == read_plan(entries, CHAIN).faults


def test_agents_share_a_group_only_if_the_same_faults_are_aimed_at_them():
    aims = (["v000", "v001", "v002"], ["v001", "v002", "v003"])
    groups = read_plan([{"kind": "pause", "agents": some} for some in aims], CHAIN).target_groups(
        40
    )
    assert groups[1] == groups[2] and groups[4] == groups[39] and len(set(groups)) == 4
