"""Filling a document from the preset that it names, and asking for what no preset can know."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from pypsa_rocof.config.document import NULLS, Document, Unquoted
from pypsa_rocof.errors import InputError, listing, nearest
from pypsa_rocof.presets import read_preset

# What a user tells a preset. Each fills one key of the entries of one of its lists.
ANSWERS = {
    "prices": "Of a preset's products, per MW per hour: one for all, or a mapping by name, where null drops one.",
    "held": "The MW of a preset's products that are contracted already, as a mapping by name.",
    "loss_bus": "The bus at which a preset's reference losses lie.",
    "units": "The units that a preset's rules count, as a mapping of lists by the rule's name.",
    "region": "The region whose own figures a preset is to use.",
}
_FILLS = {"prices": "response", "held": "response", "loss_bus": "events", "units": "rules"}


def _is_null(value: Any) -> bool:
    return value is None or (isinstance(value, Unquoted) and (value in NULLS or not value))


def with_preset(document: Document) -> Document:
    """Every key of the document overrides the preset's. A list does so as a whole."""
    data = dict(document.data)
    answers = {key: data.pop(key) for key in ANSWERS if key in data}
    if _is_null(name := data.get("preset")):
        if answers:
            raise _wrong(document, next(iter(answers)), "only a preset asks for that. Name a preset, or leave it out.")
        return document
    try:
        preset = read_preset(name)
    except InputError as error:
        raise _wrong(document, "preset", str(error)) from None
    settings = {"model": "machine"} | preset["settings"] | _region(document, preset, answers.pop("region", None))
    for key in answers:
        if _FILLS[key] in data or _FILLS[key] not in settings:
            why = "is given in full" if _FILLS[key] in data else f"is not part of the preset '{name}'"
            raise _wrong(document, key, f"it has no use, as '{_FILLS[key]}' {why}. Leave it out.")
    own = {key: value for key, value in settings.items() if key not in data}
    if asked := list(_answer(document, own, answers)) + _asks_for_rocof(own | data):
        raise InputError(f"The preset '{name}' cannot know {'; nor '.join(asked)}.")
    return replace(document, data=own | data)


def _wrong(document: Document, key: str, text: str) -> InputError:
    place = document.place((key,))
    return InputError(f"{place}, at {key}: {text}" if place else f"At {key}: {text}")


def _region(document: Document, preset: dict[str, Any], region: Any) -> dict[str, Any]:
    regions = preset.get("regions", {})
    if region is not None and str(region).upper() not in regions:
        fix = f"Choose one of {listing(regions)}." if regions else "This preset has none, so leave it out."
        raise _wrong(document, "region", f"it is {region!r}. {fix}")
    return regions.get(str(region).upper(), {})


def _by_name(document: Document, key: str, given: Any, entries: list[dict[str, Any]]) -> dict[str, Any]:
    names = [entry["name"] for entry in entries]
    if not isinstance(given, dict):
        raise _wrong(document, key, f"it is {given!r}. Give a mapping whose keys are among {listing(names)}.")
    for name in (name for name in given if name not in names):
        raise _wrong(document, key, f"the preset has no '{name}'.{nearest(name, names)} It has {listing(names)}.")
    return given


def _answer(document: Document, settings: dict[str, Any], answers: dict[str, Any]) -> Iterator[str]:
    """Put the ``answers`` into the preset's ``settings``, and yield what is still unknown."""
    if products := settings.get("response"):
        prices = answers.get("prices", {})
        if not isinstance(prices, dict) or {"snapshots", "file"} & {*prices}:
            prices = {product["name"]: prices for product in products}
        for key, column in (("prices", "price"), ("held", "held")):
            given = _by_name(document, key, prices if key == "prices" else answers.get(key, {}), products)
            products = [own | ({column: given[own["name"]]} if own["name"] in given else {}) for own in products]
        settings["response"] = [own for own in products if not _is_null(own.get("price", 0))]
        if unpriced := [own["name"] for own in products if "price" not in own]:
            yield (
                f"the price of {listing(unpriced)}: give prices={{'{unpriced[0]}': ...}} per MW per hour "
                "(--response-prices NAME=PRICE), or your own list as response"
            )
    if events := settings.get("events"):
        settings["events"] = [event | {"bus": answers.get("loss_bus")} for event in events]
        if _is_null(answers.get("loss_bus")):
            sizes = " and ".join(f"{event['mw']:,}" for event in events)
            yield f"at which bus its reference loss of {sizes} MW lies: give loss_bus (--loss-bus), or your own events"
    if rules := settings.get("rules"):
        counted = [rule for rule in rules if "count" in rule]
        units = _by_name(document, "units", answers.get("units", {}), counted)
        settings["rules"] = [rule for rule in rules if "count" not in rule]
        settings["rules"] += [rule | {"units": units[rule["name"]]} for rule in counted if rule["name"] in units]
        if units and (unnamed := [rule["name"] for rule in counted if rule["name"] not in units]):
            yield f"which units count in {listing(unnamed)}: add them to units"


def _asks_for_rocof(settings: dict[str, Any]) -> list[str]:
    text = "your RoCoF limit, as no figure of the operator's is known here: give rocof_limit (--rocof-limit) and window"
    return [] if "rocof_limit" in settings else [text]
