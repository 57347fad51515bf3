import pytest

from fairmesh import InputError
from fairmesh.remote.hosts import Host, read_hosts
from support.cases import ROOT


def read(tmp_path, text):
    (tmp_path / "hosts").write_text(text)
    return read_hosts(tmp_path / "hosts")


def test_plain_list_takes_comments_settings_and_repeats(tmp_path):
    text = "# rack 1\nme@a slots=4 ports=70-79\n\nb\nb  # again\nssh://c:22 agents='x y,z*'\n::1\n"
    assert read(tmp_path, text) == [
        Host("me@a", slots=4, ports=range(70, 80)),
        Host("b", slots=2),
        Host("ssh://c:22", agents=("x y", "z*")),
        Host("::1"),
    ]


def test_sample_reads_with_its_shared_settings():
    west, east, harbour = read_hosts(ROOT / "deploy/hosts.toml")
    assert (west.slots, west.resources, west.ports) == (2, ("west mast",), range(7470, 7500))
    assert (east.python, harbour.address) == ("~/venvs/fairmesh/bin/python", "192.0.2.30")


def test_ssh_config_is_found_beside_the_host_file(tmp_path):
    assert read(tmp_path, 'ssh_config = "c"\nhost = ["a"]')[0].ssh_config == str(tmp_path / "c")


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("# none\n", "no host is listed"),
        ("a\n-oProxyCommand=x\n", "line 2: .* is no host name"),
        ("a;reboot", "is no host name"),
        ("a b c", "one host on each line"),
        ("a:4", "slots or a port"),
        ("a slot=4", 'Did you mean "slots"'),
        ("a slots=0", "from 1"),
        ("a ports=9-5", "range of ports"),
        ("a address=b:80", 'any port under "ports"'),
        ("a python=p\na", "other settings"),
        ('version = 2\nhost = ["a"]', "upgrade fairmesh"),
        ('[[hosts]]\nname = "a"', 'Did you mean "host"'),
        ('[host]\nname = "a"', r"\[\[host\]\]"),
        ('host = ["a", "a"]', "host 2: .* twice"),
        ('[[host]]\nname = "a"\nagents = "x"', "not a list"),
        ("[[host]]\nname = a", "not TOML"),
    ],
)
def test_bad_host_file_is_refused_with_its_place(tmp_path, text, complaint):
    with pytest.raises(InputError, match=f"hosts: .*{complaint}"):
        read(tmp_path, text)
