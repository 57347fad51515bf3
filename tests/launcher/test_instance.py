import json
import os
import random

import numpy as np
import pytest
from scipy import sparse

import fairmesh
from fairmesh import InputError, Instance, generate
from fairmesh.problem import fast_json
from fairmesh.problem.fast_json import read_fast_json
from fairmesh.reading.text import FILE_BYTES_MAX
from support.cases import UPLINK

TEXT = json.dumps(UPLINK)


def edited(old, new):
    assert old in TEXT
    return TEXT.replace(old, new, 1)


@pytest.mark.parametrize(
    ("text", "culprits"),
    [
        (edited('{"b": 1}', '{"b": 1, "pump": 1}'), ['"pump"', '"south"', "no resource"]),
        (edited('"b": 2', '"b": 0'), ['"b"', "no resource"]),
        (edited('{"b": 1}', "{}"), ['"south"', "no agent"]),
        (edited('{"b": 1}', '{"b": 0}'), ['"south"', "no agent"]),
        (edited('"b": 2', '"b": -2'), ['"b"', '"uplink"', "-2"]),
        (edited('"b": 2', '"b": NaN'), ['"b"', '"uplink"', "nan"]),
        (edited('"b": 2', '"b": 1e999'), ['"b"', "inf"]),
        (edited('"b": 2', '"b": 1' + "0" * 400), ['"b"', "inf"]),
        (edited('"b": 2', '"b": 1' + "0" * 5000), ["digits"]),
        (edited('"b": 2', '"b": 1e-200'), ['"b"', "1e-100"]),
        (edited('"b": 2', '"b": "2"'), ['"b"', 'the text "2"']),
        (edited('"b": 2', '"b": true'), ['"b"', "true"]),
        (edited('"b": 2', '"": 2'), ['"uplink"', "not empty"]),
        (edited('"b": 2', '"b": 2, "b": 3'), ['"b" is repeated', '"uplink"']),
        (edited('"south"', '"north"'), ['"north" is repeated', '"parties"']),
        (edited('"capacity": 10', '"capacity": -1'), ["capacity", '"uplink"']),
        (edited('"demand": 1', '"demand": null'), ["demand", '"north"']),
        (edited('"capacity"', '"capacty"'), ['"capacty"', 'Did you mean "capacity"']),
        (edited('"positions"', '"notes"'), ['"notes"']),
        (edited('"b": [1, 0]', '"z": [1, 0]'), ['"z"']),
        (edited("[1, 0]", '[1, "x"]'), ['position of agent "b"']),
        (edited('"version": 1', '"version": 3'), ["version is 3", "upgrade"]),
        (edited('"version": 1, ', ""), ["no version"]),
        ('{"version": 1, "resources": {}, "parties": {}}', ["no party"]),
        ('{"version": 1, "resources": [], "parties": {}}', ['"resources" is a list']),
        ('{"version": 1, "resources": {"r": {}}, "parties": {}}', ['"r" has no "agents"']),
        ("[]", ["is a list"]),
        (" \n", ["empty"]),
        (TEXT[:60], ["cut off"]),
        (edited('"a": 1,', '"a": 1,,'), ["line 1, column"]),
        ("[" * 200_000, ["nested"]),
        (edited('"b": 2', '"b": ' + "[" * 500 + "]" * 500), ['"b"', "a list"]),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_bad_file_is_refused_naming_the_culprit(tmp_path, text, culprits):
    path = tmp_path / "plant.json"
    path.write_text(text)
    with pytest.raises(InputError) as caught:
        Instance.load(path)
    assert str(caught.value).startswith(f"{path}: ")
    assert [culprit for culprit in culprits if culprit not in str(caught.value)] == []


def test_file_past_the_size_limit_is_refused_unread(tmp_path):
    path = tmp_path / "huge.json"
    path.touch()
    os.truncate(path, FILE_BYTES_MAX + 1)
    with pytest.raises(InputError, match="512 MiB"):
        Instance.load(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_unicode_encodings_read_alike(tmp_path, encoding):
    (tmp_path / "a.json").write_text(edited("north", "nörd"), encoding)
    assert Instance.load(tmp_path / "a.json").parties.names == ("nörd", "south")


def test_zero_coefficient_is_the_same_as_no_entry():
    padded = json.loads(edited('{"b": 1}', '{"b": 1, "a": 0, "ghost": 0}'))
    padded["resources"]["idle"] = {"agents": {"a": 0}}
    assert Instance.from_dict(padded).to_dict() == Instance.from_dict(UPLINK).to_dict()


def test_order_in_the_file_changes_no_answer():
    def shuffled(value):
        if not isinstance(value, dict):
            return value
        return {key: shuffled(value[key]) for key in rng.sample(sorted(value), len(value))}

    rng, instance = random.Random(0), generate.isp(12, spread=1)  # Full of ties.
    again = Instance.from_dict(shuffled(instance.to_dict()))
    assert fairmesh.solve(again, radius=2).x == fairmesh.solve(instance, radius=2).x


def test_saved_instance_loads_whole(tmp_path):
    instance = generate.isp()
    instance.save(tmp_path / "isp.json")
    assert Instance.load(tmp_path / "isp.json").to_dict() == instance.to_dict()


def test_failed_save_leaves_the_old_file_and_no_litter(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "kept.json").write_text("precious")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space"):
        generate.grid().save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.coo_matrix, np.array, list])
def test_matrices_make_an_instance(form):
    instance = Instance.from_matrices(form([[0.1, 0.2]]), form([[1, 0], [0, 1]]))
    assert fairmesh.solve(instance, "exact").x == pytest.approx({"x0": 10 / 3, "x1": 10 / 3})


def test_default_names_keep_the_order_of_the_columns():
    instance = Instance.from_matrices(np.diag(np.arange(1, 13)), np.ones((1, 12)))
    assert list(fairmesh.solve(instance, "safe").x.values()) == [1 / n for n in range(1, 13)]


@pytest.mark.parametrize(
    ("A", "C", "names", "complaint"),
    [
        ([[1, 1]], [[1]], {}, "2 columns"),
        ([[1, 0]], [[1, 0]], {}, '"x1" uses no resource'),
        ([[1, -1]], [[1, 1]], {}, '"x1" in resource "r0" is -1'),
        ([[1j]], [[1]], {}, "real numbers"),
        ([1, 1], [[1, 1]], {}, "two dimensions"),
        ([[1, 1]], [[1, 1]], {"agents": ["a", "a"]}, "2 different names"),
    ],
)
def test_bad_matrices_are_refused(A, C, names, complaint):
    with pytest.raises(InputError, match=complaint):
        Instance.from_matrices(A, C, **names)


def test_quick_reader_agrees_with_the_careful_one_and_leaves_repeats_to_it():
    text = edited('"north"', '"n:o\\"rth"')
    uses, gains, placed, *_ = read_fast_json(text)
    assert gains.names == ['n:o"rth', "south"] and uses.numbers["b"] in placed
    assert uses.agents.tolist() == [uses.numbers["a"], uses.numbers["b"]]
    for old, new in [
        ('"a": 1, "b": 2', '"a": 1, "b": 2, "a": 3'),
        ('"version": 1', '"version": 1, "version": 1'),
    ]:
        assert old in text and read_fast_json(text.replace(old, new)) is None


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize("batch_bytes", [1, 100])
def test_batches_change_nothing_and_hide_no_repeat(tmp_path, monkeypatch, indent, batch_bytes):
    monkeypatch.setattr(fast_json, "BYTES_AT_ONCE", batch_bytes)
    document, path = generate.grid((3, 3)).to_dict(), tmp_path / "grid.json"
    sections = ("resources", "parties", "positions")
    backwards = document | {key: dict(reversed(document[key].items())) for key in sections}
    for given in (document, backwards):
        path.write_text(text := json.dumps(given, indent=indent))
        assert read_fast_json(text) and Instance.load(path).to_dict() == document
    for section in sections:
        name, value = next(iter(document[section].items()))
        twice = document | {section: document[section] | {"twin": value}}
        assert read_fast_json(json.dumps(twice, indent=indent).replace("twin", name)) is None
    document["parties"]["}},"] = document["parties"].popitem()[1]  # It looks like a row's end.
    path.write_text(json.dumps(document, indent=indent))
    assert Instance.load(path).to_dict() == document
