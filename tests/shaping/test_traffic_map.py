"""The traffic map, and the bits that it asks the kernel to match."""

import re
from contextlib import nullcontext
from ipaddress import ip_network
from itertools import combinations
from random import Random

import pytest

from fairmesh import InputError
from fairmesh.htb import Shaper
from fairmesh.htb.traffic_map import TrafficMap
from support.cases import ROOT
from support.command import fairmesh

HEAD = 'version = 1\nunit = "Mbit/s"\n'


def agent(name="a", **fields):
    lines = (f"{key} = {value!r}\n" for key, value in ({"interface": "v0"} | fields).items())
    return f"[agents.{name}]\n{''.join(lines)}"


@pytest.fixture
def write(tmp_path):
    def write(text):
        (path := tmp_path / "traffic.toml").write_text(text)
        return path

    return write


def test_keys_are_where_the_headers_have_them(write):
    text = HEAD + agent(destination="10.1.2.0/23", protocol="TCP", destination_port=443)
    ((match,),) = (entry.matches for entry in TrafficMap.load(write(text)).entries)
    protocol, address = ["0x6/0xff+9"], ["0xa/0xff+16", "0x1/0xff+17", "0x2/0xfe+18"]
    assert match.to_keys() == [*protocol, *address, "0x1/0xff+22", "0xbb/0xff+23"]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('unit = "Mbit/s"\n' + agent(), 'Add "version"'),
        (HEAD.replace("Mbit/s", "MB") + agent(), "Use one of bit/s"),
        (HEAD + "[agents]", "Start each agent"),
        (HEAD + agent("a.b"), "Quote a name with a dot"),
        (HEAD + agent(destinaton="10.0.0.1"), 'Did you mean "destination"'),
        (HEAD + agent(interface="a b"), 'agent "a": no interface can be called'),
        (HEAD + agent(source="10.0.0.1/8"), 'agent "a": the source is'),
        (HEAD + agent(source="10.0.0.1", destination="::1"), "Use one kind"),
        (HEAD + agent(source_port=80), "Add protocol"),
        (HEAD + agent(protocol="udp", source_port=0), "from 1 to 65535"),
        (HEAD + agent(protocol="icmp"), 'Use "tcp" or "udp"'),
        (
            HEAD + agent(source="10.0.0.0/8") + agent("b", destination="10.0.0.1"),
            'both "a" and "b"',
        ),
        (HEAD + agent() + agent("b", device="east", source="::1"), 'both "a" and "b"'),
    ],
)
def test_bad_map_is_told_where(write, text, complaint):
    with pytest.raises(InputError, match=f"traffic.toml: .*{re.escape(complaint)}"):
        Shaper(write(text))


def test_devices_may_match_the_same_traffic_and_each_needs_an_agent(write):
    path = write(HEAD + agent(device="east") + agent("b", device="west"))
    with pytest.warns(UserWarning, match='no traffic here to agent "b"'):
        Shaper(path, "east")("b", 1)
    with pytest.raises(InputError, match='Did you mean "east"'):
        Shaper(path, "eastt")


def test_command_refuses_a_missing_interface_before_it_starts(write, uplink_file):
    done = fairmesh("serve", uplink_file, "--htb", write(HEAD + agent(interface="fairmesh-none")))
    assert done.returncode == 2 and 'there is no interface "fairmesh-none"' in done.stderr


def test_example_in_the_manual_is_a_map(write):
    (example,) = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/enforcing.md").read_text(), re.S)
    assert [entry.agent for entry in TrafficMap.load(write(example)).entries] == ["a", "b"]


def test_map_is_refused_just_when_two_agents_could_meet(write):
    random, verdicts = Random(1), set()
    choices = {
        "device": [None, "east", "west"],
        "source": [None, "10.0.0.0/8", "10.0.0.1", "10.0.0.2", "11.0.0.0/8", "::1", "::2"],
        "protocol": [None, "tcp", "udp"],
    }

    def meet(key, one, other):
        if key == "source" and one and other:
            return ip_network(one).overlaps(ip_network(other))
        return not (one and other) or one == other

    for _ in range(200):
        entries = [{key: random.choice(choices[key]) for key in choices} for _ in range(3)]
        clash = any(all(meet(k, a[k], b[k]) for k in choices) for a, b in combinations(entries, 2))
        stated = [{key: value for key, value in entry.items() if value} for entry in entries]
        path = write(HEAD + "".join(agent(f"a{n}", **entry) for n, entry in enumerate(stated)))
        with pytest.raises(InputError, match="count for both") if clash else nullcontext():
            TrafficMap.load(path)
        verdicts.add(clash)
    assert verdicts == {True, False}
