"""MkDocs hooks that write the command's options and the settings' schema into their pages, from the code itself."""

import argparse
import re
from collections.abc import Iterator
from typing import Any

import pypsa_rocof as pr
from pypsa_rocof.cli.arguments import make_parser


def _cell(text: object) -> str:
    return " ".join(str(text).split()).replace("|", r"\|").replace("[", r"\[").replace("``", "`")


def _options() -> Iterator[str]:
    """A table for each group of options. An option that several commands describe alike has one row."""
    parser = make_parser(pr.__version__)
    commands = next(own for own in parser._actions if isinstance(own, argparse._SubParsersAction)).choices
    groups: dict[str, dict[tuple[str, str], list[str]]] = {}
    for name, command in commands.items():
        for group in command._action_groups:
            title = "general" if group.title in ("options", "positional arguments") else str(group.title).split(",")[0]
            for option in (own for own in group._group_actions if own.dest != "help"):
                usage = command._get_formatter()._format_action_invocation(option)
                groups.setdefault(title, {}).setdefault((usage, option.help or ""), []).append(name)
    for title, rows in groups.items():
        yield from (f"### {title.capitalize()}", "", "| option | meaning | commands |", "| --- | --- | --- |")
        yield from (f"| `{usage}` | {_cell(text)} | {', '.join(names)} |" for (usage, text), names in rows.items())
        yield ""


def _kind(schema: dict[str, Any]) -> str:
    """The values that a key takes, in words."""
    if "$ref" in schema:
        name = schema["$ref"].rpartition("/")[2]
        return f"[{name}](#{name.lower()})"
    if choices := schema.get("anyOf") or schema.get("oneOf"):
        return " or ".join(dict.fromkeys(map(_kind, choices)))
    if "enum" in schema or "const" in schema:
        return " or ".join(f"`{value}`" for value in schema.get("enum", [schema.get("const")]))
    if schema.get("type") == "array":
        return f"a list of ({_kind(schema['items'])})" if schema.get("items") else "a list"
    return {"object": "a mapping", "string": "text"}.get(str(schema.get("type")), str(schema.get("type", "anything")))


def _schema() -> Iterator[str]:
    """A table for the file's own keys, and one for each kind of entry in it."""
    whole = pr.FrequencySecurity.json_schema()
    for name, schema in {"The file's keys": whole, **whole.get("$defs", {})}.items():
        yield from (f"## {name}", "", _cell(schema.get("description", "").partition("\n\n")[0]), "")
        if "properties" not in schema:
            yield from (f"It is {_kind(schema)}.", "")
            continue
        yield from ("| key | takes | meaning |", "| --- | --- | --- |")
        for key, own in schema["properties"].items():
            required = " (required)" if key in schema.get("required", ()) else ""
            yield f"| `{key}`{required} | {_kind(own)} | {_cell(own.get('description', ''))} |"
        yield ""


def on_page_markdown(markdown: str, **_: Any) -> str:
    for mark, lines in {"<!-- generated: options -->": _options, "<!-- generated: schema -->": _schema}.items():
        if mark in markdown:
            markdown = markdown.replace(mark, "\n".join(lines()))
    return markdown


def on_page_content(html: str, **_: Any) -> str:
    """Docstrings name a class or a function in Sphinx's way, whose prefix Markdown would print."""
    return re.sub(r":(?:class|func|meth|mod|attr):(?=<code>)", "", html)
