"""Telling a file's format from its text, and handing it to that format's reader."""

import re
from xml.etree import ElementTree

from fairmesh.errors import InputError, assume, printable
from fairmesh.importers.topologies.formats import graphs, repetita, sndlib, tables
from fairmesh.importers.topologies.topology import Demand, Topology
from fairmesh.reading.documents import require_shallow

XML_DEPTH_MAX = 64
# The parser copies a namespace, and the defaults of an ATTLIST, into each element that has them.
COPIED_CHARACTERS_MAX = 500
_NAMESPACE = re.compile(r"""\sxmlns[^\s=]*+\s*+=\s*+("[^"]*+|'[^']*+)""")
_ATTRIBUTE_LIST = re.compile(r"""<!ATTLIST(?:[^>"']++|"[^"]*+"?|'[^']*+'?)*+""")


def read_topology(text: str) -> Topology:
    if text.lstrip().startswith("<"):
        root = _parse_xml(text)
        topology = graphs.read_graphml(root) if root.tag == "graphml" else sndlib.read_xml(root)
    elif sndlib.is_native(text):
        topology = sndlib.read_native(text)
    elif re.match(r"\s*((```|//|#).*\n\s*)*+[{\[]", text):  # JSON, perhaps after a comment.
        topology = graphs.read_node_link(text)
    elif repetita.is_repetita(text):
        topology = repetita.read_graph(text)
    else:
        topology = graphs.read_gml(text) if graphs.is_gml(text) else tables.read_links(text)
    if not topology.links:
        raise InputError(
            "it has no links. "
            "Give SNDlib, GraphML, GML, REPETITA, node-link JSON or a table of links."
        )
    return topology


def read_demands(text: str, topology: Topology) -> list[Demand]:
    if repetita.is_repetita(text):
        demands = repetita.read_demands(text, topology)
    else:
        demands = tables.read_demands(text, [*topology.nodes, *topology.ids])
        ends = {end for demand in demands for end in demand.ends}
        if ends <= topology.ids.keys() and not ends <= topology.nodes.keys():
            assume("The demands refer to nodes by their ids, and not by their labels.")
            for demand in demands:
                demand.ends = topology.ids[demand.ends[0]], topology.ids[demand.ends[1]]
    if not demands:
        raise InputError("it has no demands above 0. Add some, or leave out --demands.")
    return demands


def _parse_xml(text: str) -> ElementTree.Element:
    """With tags in lower case and without their namespaces."""
    if "<!ENTITY" in text:
        raise InputError("it defines XML entities, which can be made to fill memory. Remove them.")
    if sum(map(len, _ATTRIBUTE_LIST.findall(text))) > COPIED_CHARACTERS_MAX:
        raise InputError("it has long ATTLISTs, which can be made to fill memory. Remove them.")
    if any(len(name) > COPIED_CHARACTERS_MAX for name in _NAMESPACE.findall(text)):
        raise InputError("an XML namespace has a name of hundreds of characters. Shorten it.")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"this is not valid XML ({printable(str(error))}). Correct it.") from None
    require_shallow(root, iter, XML_DEPTH_MAX)
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    return root
