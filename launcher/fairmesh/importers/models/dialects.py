"""LP and MPS text as modelling tools write it, reworded so that HiGHS reads the same model."""

import re
from dataclasses import dataclass, field

from fairmesh.errors import InputError, assume, quote, quote_some, suggest

CONSTANT = "ONE_VAR_CONSTANT"  # Pyomo's name for a variable that is always 1.

_NUMBER = r"(?>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
_ALIAS = re.compile("\ue000(\\d+)\ue000")
_SEVERAL_OBJECTIVES = r"(?im)^ *m(ax|in)\w* +multi-objectives|^ *N +\S+( +[-+.\de]+){4} *$"

_LETTER = r"[^-+<>=:*^\[\]\\\s]"

# Gurobi and PuLP put spaces around every operator, and leave any character in a name.
_SPACED = r"(?m)^ *\\ LP format - for model browsing|\A\s*\\\* \S+ \*\\\s+M\w+imize\s+\S+: "
_SPACED_WORD = re.compile(r"(?<!\S)(?:\\.*|[-+]?(?P<name>[^\s:]\S*?)(?=:?(?!\S)))")
# Elsewhere a-b is a difference, and only an index, as in flow[a-b], may hold an operator.
_INDEX = r"\[(?:[^\[\]\n]|\[[^\[\]\n]*\])*\]|\([^()\s]*\)"
_WORD = re.compile(rf"\\.*|{_NUMBER}|(?P<name>(?!/){_LETTER}(?:{_INDEX}|{_LETTER})*)")
_HIGHS_READS = re.compile(rf"(?![\d./]){_LETTER}+|[-+<>=\[\]*/^]*{_NUMBER}?|(?i:semi-continuous)")
_KEYWORD_WITH_A_BOUND = re.compile(
    r"(?im)^ *((?:bin|gen|int|bound|semi|sos|st|end|max|min)[a-z]*) +(?:[<>=]|free *$)"
)
_RANGE = re.compile(
    rf"(?m)^ *([^\s:]+) *: *+([-+]? *+(?:{_NUMBER}|(?i:inf(?:inity)?))) *([<>])=?(?=.*\3)"
)
_LEFT_CONSTANT = re.compile(
    rf"[<>=^/]\s*+[-+]?\s*+{_NUMBER}|(?<![^\s:+-])({_NUMBER})(?=\s*[-+<>=])|(?ims:^ *bounds? *$.*)"
)


@dataclass
class Source:
    """The text for HiGHS, line for line, and what had to be taken out of it."""

    text: str
    format: str
    maximise: bool | None = None
    ranges: dict[str, tuple[str, float]] = field(default_factory=dict)  # A row's first side.
    _aliases: dict[str, str] = field(default_factory=dict)

    def alias(self, name: str) -> str:
        return self._aliases.setdefault(name, f"\ue000{len(self._aliases)}\ue000")

    def restore(self, texts: list[str]) -> list[str]:
        """With each alias turned back into the user's name."""
        names = {alias: name for name, alias in self._aliases.items()}
        return [_ALIAS.sub(lambda found: names.get(found[0], found[0]), text) for text in texts]


def reword(text: str) -> Source:
    text = text.replace("\xa0", " ").replace("\t", " ")
    if re.search(_SEVERAL_OBJECTIVES, text):
        raise InputError("the model has several objectives, with priorities. Keep one.")
    if re.search(r"(?im)^ *ROWS *$", text):
        return _reword_mps(Source(text, "MPS"))
    return _reword_lp(Source(text, "LP"))


def _reword_lp(source: Source) -> Source:
    keywords = set(_KEYWORD_WITH_A_BOUND.findall(source.text))  # Variables, such as gen or bin.

    def hide_name(found: re.Match[str]) -> str:
        name = found["name"]
        if found[0].startswith("\\"):
            return ""
        if not name or (_HIGHS_READS.fullmatch(name) and name not in keywords):
            return found[0]
        return found[0].removesuffix(name) + source.alias(name)

    def take_range(found: re.Match[str]) -> str:
        source.ranges[found[1]] = found[3], float(found[2].replace(" ", ""))
        return f"{found[1]}:"

    if re.search(_SPACED, source.text):
        source.text = _SPACED_WORD.sub(hide_name, source.text)
    else:
        text = _RANGE.sub(take_range, _WORD.sub(hide_name, source.text))
        # HiGHS would drop a constant on the left of a row.
        source.text = _LEFT_CONSTANT.sub(lambda m: f"{m[1]} {CONSTANT}" if m[1] else m[0], text)
    return source


def _reword_mps(source: Source) -> Source:
    if sense := _take_section(source, "OBJSENSE?"):
        if not re.fullmatch(r"(?i)m(ax|in)(imi[sz]e|imum)?", sense):
            raise InputError(f"OBJSENSE is {quote(sense)}. Make it MAX or MIN.")
        source.maximise = sense.upper().startswith("MAX")
    _choose_objective(source, _take_section(source, "OBJNAME"))
    # HiGHS takes these names for sections, and silently loses the variable.
    head, rows, body = re.split(r"(?im)^( *ROWS *)$", source.text, maxsplit=1)
    body = re.sub(r"(?i)(?<= )(name|objsense)(?!\S)", lambda found: source.alias(found[0]), body)
    source.text = head + rows + body
    return source


def _take_section(source: Source, keyword: str) -> str | None:
    """The one word of a section, which is on the keyword's line or the next."""
    found = re.search(rf"(?im)^ *{keyword}(?>(?:\s|^\*.*)+)(\S+) *$", source.text)
    if not found:
        return None
    source.text = source.text.replace(found[0], "\n" * found[0].count("\n"), 1)
    return found[1]


def _choose_objective(source: Source, wanted: str | None) -> None:
    """HiGHS takes the first N row, so the one that OBJNAME asks for is put there."""
    row = re.compile(r"(?im)^ *N +(\S+) *$")
    names = row.findall(source.text)
    if wanted is not None:
        if wanted not in names:
            remedy = suggest(wanted, names)
            raise InputError(f"OBJNAME is {quote(wanted)}, which is not an N row. {remedy}")
        names.sort(key=lambda name: name != wanted)
        in_order = iter(names)
        source.text = row.sub(lambda _: f" N  {next(in_order)}", source.text)
    if len(names) > 1:
        assume(
            f"The objective is row {quote(names[0])}, and not {quote_some(names[1:])}. "
            "An OBJNAME section chooses it."
        )
