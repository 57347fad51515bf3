"""A file as people really save it gives the clean result, or a message that names the cause."""

import gzip
import json
import re

import pytest

from fairmesh import InputError, Instance, importers
from fairmesh.planning.fault_plans import read_plan
from fairmesh.reading.numbers import decimal_mark, read_number
from fairmesh.remote.hosts import read_hosts
from support.cases import ROOT, UPLINK

POSITIONS = "id,x,y\nJosé,1.5,2\nb,4,0.25\nc,1250.5,7\nd,-3,9\n"
LINKS = "source,target,capacity\nMalmö,b,2.5\nb,c,10\nc,Malmö,1200\n"
LONG = "kind,name,agent,coefficient\ncapacity,café,,2.5\nresource,café,a,1\nparty,p,a,0.5\n"
TABLES = [(importers.sensors, POSITIONS), (importers.network, LINKS), (Instance.load, LONG)]


def read(reader, tmp_path, content, name="file.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    found = reader(tmp_path / name)
    return found.to_dict() if isinstance(found, Instance) else repr(found)


def header(change):
    return lambda text: change(text.partition("\n")[0]) + "\n" + text.partition("\n")[2]


SAVINGS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-le"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "Windows lines": lambda text: text.replace("\n", "\r\n"),
    "old Mac lines": lambda text: text.replace("\n", "\r"),
    "empty lines": lambda text: "\n" + text.replace("\n", "\n\n"),
    "no-break padding": lambda text: text.replace("\n", "\xa0\n\xa0"),
}
LAYOUTS = {
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": lambda text: text.replace(",", "\t").replace(".", ","),
    "stated delimiter": lambda text: "sep=|\n" + text.replace(",", "|"),
    "padding": lambda text: text.replace(",", " , "),
    "quotes": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "empty rows": lambda text: text.replace("\n", "\n,,\n"),
    "trailing delimiters": lambda text: text.replace("\n", ",,\n"),
    "title": lambda text: "Survey of 2024, north site\nBy x and y,,\n\n" + text,
    "comments": lambda text: "# 1, 2, 3\n" + text + "# The end\n",
    "total": lambda text: text + "Total,5,5\n",
    "header in capitals": header(str.upper),
    "header in a comment": header("# {}".format),
    "header with other delimiters": header(lambda line: line.replace(",", " ")),
    "no header": lambda text: text.partition("\n")[2],
    "joined files": lambda text: text + text.partition("\n")[0],
    "decomposed accents": lambda text: text.replace("é", "e\u0301", 1).replace("ö", "o\u0308", 1),
}


@pytest.mark.parametrize("change", SAVINGS | LAYOUTS)
@pytest.mark.parametrize(("reader", "text"), TABLES, ids=["positions", "links", "long form"])
def test_table_reads_the_same_however_it_was_saved(tmp_path, reader, text, change):
    changed = (SAVINGS | LAYOUTS)[change](text)
    assert read(reader, tmp_path, changed) == read(reader, tmp_path, text)


def capital_keys(text):
    words = "version|resources|parties|agents|capacity|demand|fault|kind|round|host|name|slots"
    return re.sub(rf'(?<=["\[\n])({words})(?="|\]| =)', lambda found: found[0].upper(), text)


@pytest.mark.parametrize("change", [*SAVINGS, "capital keys"])
@pytest.mark.parametrize(
    ("reader", "example"),
    [
        (Instance.load, "examples/valley.json"),
        (
            lambda p: read_plan(p, Instance.load(ROOT / "examples/valley.json")),
            "examples/storm.toml",
        ),
        (read_hosts, "deploy/hosts.toml"),
    ],
    ids=["instance", "plan", "hosts"],
)
def test_document_reads_the_same_however_it_was_saved(tmp_path, reader, example, change):
    text = (ROOT / example).read_text()
    changed = SAVINGS.get(change, capital_keys)(text)
    assert changed != text and read(reader, tmp_path, changed) == read(reader, tmp_path, text)


@pytest.mark.parametrize(("reader", "text"), TABLES)
def test_western_code_page_is_read_and_said_so(tmp_path, reader, text):
    with pytest.warns(UserWarning, match="Windows-1252, which gives .(José|Malmö|café)"):
        assert read(reader, tmp_path, text.encode("cp1252")) == read(reader, tmp_path, text)


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (POSITIONS.replace("José", "Москва").encode("cp1251"), "line 2 is not Unicode"),
        ('id,x,y\na,"1,250",2\nb,3,4\n', r'line 2, column "x": "1,250" could be 1.25 or 1250'),
        ("id;x;y\na;1.250;2\nb;3;4\n", "could be 1.25 or 1250"),
        ("id,x,y\na,1,5,2,5\nb,3,5,4,5\n", "line 2 has 5 cells, where 3 are expected"),
        ("id,x,y\na,1,2\nb,3,4o\nc,1,1\n", 'line 3, column "y": "4o" is not a finite number'),
        ('id,x,y\n"a,1,2\nb,3,4\n', "line 2 leaves a quotation mark open"),
        ("x,y,x\n1,2,3\n", 'two columns are called "x"'),
        ("p,q,r,s\n.1,.2,.3,.4\n", "cannot tell which columns"),
        ("x,y\n", "no rows"),
        (b"PK\3\4...", "workbook"),
    ],
)
def test_table_that_is_ambiguous_or_broken_is_refused_with_the_cause(tmp_path, content, complaint):
    with pytest.raises(InputError, match=f"file.csv: .*{complaint}"):
        read(importers.sensors, tmp_path, content)


@pytest.mark.parametrize(
    ("cells", "delimiter", "first"),
    [
        (["1,250", "0,5"], "\t", 1.25),
        (["1,250", "0.5"], ",", 1250),
        (["1.250", "2.000,5"], ";", 1250),
        (["1.250", "7"], ",", 1.25),
        (["1 250,5"], ";", 1250.5),
        (["−1.5e3"], ",", -1500),
    ],
)
def test_other_cells_settle_a_doubtful_number(cells, delimiter, first):
    assert read_number(cells[0], decimal_mark(cells, delimiter)) == first


def test_key_that_is_repeated_in_another_case_is_refused(tmp_path):
    text = json.dumps(UPLINK).replace('"capacity": 10', '"capacity": 10, "Capacity": 1')
    with pytest.raises(InputError, match='"capacity" twice'):
        read(Instance.load, tmp_path, text)
