"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys

import pytest

from fairmesh_protocol.errors import Offence
from support.cases import ROOT
from support.command import succeeds

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
DECIMAL = r"(\d+\.\d+)"
ACCURACY = 2e-3  # Of balance. Its further digits differ from one processor to another.


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def pages_with(language):
    return [pytest.param(page, id=page.name) for page in PAGES if blocks(page, language)]


def single_spaced(text):
    return " ".join(text.split())


def shows(printed, line):
    """Words and whole numbers must be the same, and decimals the same within ACCURACY."""
    pieces = re.split(DECIMAL, single_spaced(line))
    pattern = r"(?<![\d.])" + r"(\d+(?:\.\d+)?)".join(map(re.escape, pieces[::2]))
    expected = pytest.approx([float(figure) for figure in pieces[1::2]], rel=ACCURACY)
    matches = re.finditer(pattern, single_spaced(printed))
    return any([float(figure) for figure in match.groups()] == expected for match in matches)


def test_only_the_last_digits_of_a_line_may_differ():
    assert shows("ω = 1.25 in 602 rounds", "ω  = 1.24994 in 602 rounds")
    for wrong in ("ω = 1.24 in 602 rounds", "ω = 1.25 in 603 rounds", "x = 1.25 in 602 rounds"):
        assert not shows(wrong, "ω = 1.24994 in 602 rounds")


@pytest.fixture
def clone(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    return tmp_path


@pytest.mark.parametrize("page", pages_with("console"))
def test_commands_succeed_and_print_the_lines_shown(page, clone):
    _, *examples = re.split(r"^\$ fairmesh ", "".join(blocks(page, "console")), flags=re.MULTILINE)
    assert examples
    for example in examples:
        command, *shown = example.splitlines()
        printed = succeeds(*shlex.split(command, comments=True), cwd=clone)
        for line in shown:
            assert shows(printed, line), f"{command} did not print\n{line}\nbut\n{printed}"


@pytest.mark.parametrize("page", pages_with("python"))
def test_python_examples_run(page, clone):
    program = "\n".join(blocks(page, "python"))
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=clone, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_readme_links_to_every_page():
    readme, *pages = PAGES
    assert [page.name for page in pages if f"(docs/{page.name})" not in readme.read_text()] == []


def test_protocol_page_names_every_violation():
    text = (ROOT / "docs/protocol.md").read_text()
    assert [offence for offence in Offence if f"`{offence}`" not in text] == []
