"""From a file of settings and the flags to one dict, which is then validated as any other."""

from __future__ import annotations

import logging
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import pandas as pd
import pypsa

import pypsa_rocof as pr
from pypsa_rocof.cli.inputs import given, is_raw
from pypsa_rocof.config.document import Document, Unquoted
from pypsa_rocof.config.plain import plain
from pypsa_rocof.config.presets import with_preset
from pypsa_rocof.config.reading import validated
from pypsa_rocof.config.scalars import as_list
from pypsa_rocof.errors import InputError
from pypsa_rocof.presets import read_preset
from pypsa_rocof.support.choices import PRESETS

logger = logging.getLogger(__name__)

_USUAL_LIMIT = 1.0  # Hz/s
_PLAIN_FLAGS = (
    *("frequency", "rocof_limit", "nadir_limit", "zenith_limit", "settling_limit", "load_damping", "min_inertia"),
    *("window", "damping", "margin", "transient_time", "reserve", "reserve_duration", "penalty"),
)


def read_security(args: Namespace, base: Document, n: pypsa.Network | None = None) -> pr.FrequencySecurity:
    """A flag overrides the ``base``, and that overrides what the case itself states."""
    base = _from_preset(args, base)
    data = _stated_by_case(args, n, base.data) | base.data
    if missing := [f"--{name.replace('_', '-')}" for name in ("frequency", "rocof_limit") if name not in data]:
        raise InputError(f"Give {' and '.join(missing)} for '{args.network}'. They are never guessed.")
    tables = [] if n is None else args.events or ()
    events = [event for file in tables for event in pr.read_events(file, n, **given(args, "decimal", "encoding"))]
    products = [_read_product(words, priced=args.command != "assess") for words in args.response or ()]
    data |= _model(args, data) | _physics(args, data) | _virtual_inertia(args, data)
    document = Document(data, base.folder, dict(base.places))
    _add_by_name(document, "relays", [_read_relay(words) for words in args.relay or ()])
    _add_by_name(document, "events", plain(events))
    _add_by_name(document, "response", products)
    return validated(pr.FrequencySecurity, document)


def _add_by_name(document: Document, key: str, added: list[dict[str, Any]]) -> None:
    """An entry from a flag replaces the file's of the same name. The file's others stay."""
    document.data[key] = entries = list(as_list(document.data.get(key)))
    in_file = {str(entry.get("name")): position for position, entry in enumerate(entries) if isinstance(entry, dict)}
    for entry in added:
        position = in_file.pop(entry["name"], len(entries))
        entries[position : position + 1] = [entry]
        document.move((key, position), "--relay" if key == "relays" else f"--{key}")


def _stated_by_case(args: Namespace, n: pypsa.Network | None, data: dict[str, Any]) -> dict[str, Any]:
    if args.network is None:
        return {"frequency": pr.cases.RTS24_FREQUENCY, "rocof_limit": pr.cases.RTS24_ROCOF_LIMIT}
    rules, stated = {}, None if n is None else n.buses.get("nominal_frequency")
    if stated is not None and stated.notna().all() and stated.nunique() == 1 and pd.api.types.is_numeric_dtype(stated):
        rules["frequency"] = float(stated.iloc[0])
        if is_raw(args) and args.frequency not in (None, rules["frequency"]):
            raise InputError(
                f"--frequency is {args.frequency:g}, but '{args.network}' states {rules['frequency']:g} Hz. Leave out "
                "the flag, or fix BASFRQ in the file's first line."
            )
    if is_raw(args) and args.command == "assess" and "rocof_limit" not in data:
        rules["rocof_limit"] = _USUAL_LIMIT
        logger.warning("No --rocof-limit is given, so the trips are held against %g Hz/s. Give your own.", _USUAL_LIMIT)
    return rules


def _name_and_options(value: Any, default: str) -> tuple[str, dict[str, Any]]:
    """Of a setting that is a name, or a mapping with that name as its type."""
    if not isinstance(value, dict):
        return str(value), {}
    return str(value.get("type", default)).lower(), {key: entry for key, entry in value.items() if key != "type"}


def _model(args: Namespace, data: dict[str, Any]) -> dict[str, Any]:
    """``study`` chooses its own models, and ``assess`` has none, so there the options of fiedler always serve."""
    flag, flagged = getattr(args, "model", None), given(args, "pwl", "segments", "units")
    stated, options = _name_and_options(data.get("model", "machine"), "fiedler")
    if flagged and args.command == "solve" and (flag or stated) != "fiedler":
        raise InputError(
            f"--{next(iter(flagged))} is an option of the fiedler model. Add --model fiedler, or leave it out."
        )
    if flagged:
        return {"model": options | flagged}
    return {"model": data.get("model", "machine") if flag in (None, stated) else flag}


def _physics(args: Namespace, data: dict[str, Any]) -> dict[str, Any]:
    flagged = given(args, "active_load", "reactive_load", "screen", "exciters")
    stated, options = _name_and_options(data.get("physics", "linear"), "")
    name = args.physics or stated
    if flagged and name not in ("ac", "andes"):
        flag = next(iter(flagged)).replace("_", "-")
        flag = flag if flag.endswith("-load") else f"no-{flag}"
        raise InputError(f"--{flag} is an option of the AC physics. Add --physics ac or andes, or leave it out.")
    if name in ("ac", "andes") and (flagged or options):
        return {"physics": {"type": name, **options, **flagged}}
    return given(args, "physics")


def _virtual_inertia(args: Namespace, data: dict[str, Any]) -> dict[str, Any]:
    flagged = {name[3:]: value for name, value in given(args, "vi_price", "vi_budget", "vi_buses").items()}
    sweeps = getattr(args, "kind", None) == "virtual-inertia"
    if sweeps and {*flagged} - {"buses"}:
        raise InputError(
            "This study sweeps virtual inertia. Give --prices and --budgets, not --vi-price or --vi-budget."
        )
    if not flagged and not sweeps:
        return {}
    stated = data["virtual_inertia"] if isinstance(data.get("virtual_inertia"), dict) else {}
    offer = ({"price": 0.0} if sweeps or args.command == "assess" else {}) | stated | flagged
    if "price" not in offer:
        raise InputError("Virtual inertia needs a price. Add --vi-price.")
    return {"virtual_inertia": offer}


def _from_preset(args: Namespace, base: Document) -> Document:
    """The ``base`` with the plain flags, over its preset. Lists from flags replace those that it would ask about."""
    flags = given(args, *_PLAIN_FLAGS, "preset", "loss_bus", "region")
    document = Document(base.data | flags, base.folder, dict(base.places))
    for name in flags:
        document.move((name,), f"--{name.replace('_', '-')}")
    for key, words in (("prices", args.response_prices), ("held", args.response_held)):
        if words:
            is_one = key == "prices" and len(words) == 1 and "=" not in words[0]
            pairs = (word.rpartition("=") for word in words)
            document.data[key] = words[0] if is_one else {name or value: Unquoted(value) for name, _, value in pairs}
            document.move((key,), f"--response-{key}")
    if document.data.get("preset") in PRESETS:
        settings = read_preset(document.data["preset"])["settings"]
        for key, answer in (("response", "prices"), ("events", "loss_bus")):
            if getattr(args, key) and answer not in document.data:
                document.data.setdefault(key, [])
        if args.command == "assess" and "response" in settings and "response" not in document.data:
            document.data.setdefault("prices", 0.0)
    return with_preset(document)


def _read_entry(flag: str, words: list[str], keys: Sequence[str], usage: str) -> dict[str, Any]:
    """NAME KEY=VALUE ..."""
    (name, *pairs), entry = words, dict[str, Any]()
    for key, equals, value in (pair.partition("=") for pair in pairs):
        if (key := key.replace("-", "_")) not in keys or not equals or key in entry:
            raise InputError(f"{flag} {name} has '{key}{equals}{value}', which is unknown or repeated. {usage}")
        try:
            entry[key] = _read_value(key, value)
        except ValueError:
            example = "pairs of numbers, such as 0.015:0,0.5:1" if key == "curve" else "a number, such as 0.5"
            raise InputError(f"{flag} {name} has {key} '{value}'. Give {example}.") from None
    return {"name": name} | entry


def _read_value(key: str, text: str) -> Any:
    if key == "curve":
        return [[float(number) for number in point.split(":")] for point in text.split(",")]
    return text.split(",") if key == "buses" else text if key in ("kind", "direction") else float(text)


def _read_product(words: list[str], *, priced: bool) -> dict[str, Any]:
    usage = (
        "Write it as --response fast response_time=1 price=8, with delay=, budget=, held=, buses=A,B, "
        "curve=0.015:0,0.5:1, trigger=, duration= and direction= if you like."
    )
    entry = _read_entry("--response", words, [own.name for own in fields(pr.Response)][1:], usage)
    if "=" in words[0] or "response_time" not in entry or (priced and "price" not in entry):
        raise InputError(f"--response {' '.join(words)} lacks a name, a response_time or a price. {usage}")
    return {"price": 0.0} | entry


def _read_relay(words: list[str]) -> dict[str, Any]:
    usage = "Write it as --relay mains kind=generation mw=350 rocof=0.125 window=0.5, or with share= or deviation=."
    entry = _read_entry("--relay", words, [own.name for own in fields(pr.Relay)][1:], usage)
    if "=" in words[0] or "kind" not in entry:
        raise InputError(f"--relay {' '.join(words)} lacks a name or a kind. {usage}")
    return entry
