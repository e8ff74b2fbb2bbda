"""Condenses QuickFIX's XML into the venue's dictionaries. Run it as a module to write them anew."""

import itertools
import sys
import textwrap
from pathlib import Path
from xml.etree import ElementTree

from exchange.bridges.fix.dictionary import FOLDER, FORMATS
from exchange.bridges.fix.tags import MsgType

XML = Path(sys.prefix, "share", "quickfix")
SOURCES = {"FIX.4.2": ["FIX42"], "FIX.4.4": ["FIX44"], "FIXT.1.1": ["FIXT11", "FIX50SP2"]}
TAKEN = [*"012345ADFGHVegjqx", MsgType.OrderMassStatusRequest, MsgType.RequestForPositions]


def _ranges(numbers):
    for _, run in itertools.groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0]):
        first, *rest = (number for _, number in run)
        yield f"{first}-{rest[-1]}" if rest else first


def _entry(key, words):
    text = " ".join(map(str, words))
    if len(line := f'{key} = "{text}"') <= 100:
        return line
    return f'{key} = """\n' + textwrap.fill(text, 97, break_on_hyphens=False) + '"""'


def condense(version):
    roots = [ElementTree.parse(XML / f"{name}.xml").getroot() for name in SOURCES[version]]

    def index(path, key):
        return {each.get(key): each for root in roots for each in root.findall(path)}

    fields, components = index("fields/*", "name"), index("components/*", "name")
    messages, used, parts = index("messages/*", "msgtype"), {}, {}

    def layout(element):
        for each in element:
            name, mark = each.get("name"), "!" * (each.get("required") == "Y")
            if each.tag == "component":
                parts[name] = list(layout(components[name]))
                yield name + mark
                continue
            used[int(fields[name].get("number"))] = fields[name]
            yield fields[name].get("number") + mark
            if each.tag == "group":
                yield from ("(", *layout(each), ")")

    top = {"tags": _ranges(int(each.get("number")) for each in fields.values()), "types": messages}
    top |= {name: list(layout(roots[0].find(name))) for name in ("header", "trailer")}
    taken = {kind: list(layout(messages[kind])) for kind in TAKEN if kind in messages}
    used = dict(sorted(used.items()))
    formats = {
        name: tags
        for name in FORMATS
        if (tags := [tag for tag, field in used.items() if field.get("type") == name])
    }
    values = {
        tag: [each.get("enum") for each in field]
        for tag, field in used.items()
        if len(field) and tag != 35 and field.get("type") != "BOOLEAN"
    }
    lines = [f"# The facts of {version}. dictionary.py explains them, and a test checks them."]
    lines += itertools.starmap(_entry, top.items())
    tables = {"messages": taken, "components": parts, "formats": formats, "values": values}
    for name, table in tables.items():
        lines += ["", f"[{name}]", *itertools.starmap(_entry, table.items())]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    for each in SOURCES:
        (FOLDER / f"{each}.toml").write_text(condense(each))
