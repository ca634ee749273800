"""Brings the records and checkpoints of earlier run formats up to date."""

from typing import Any

FORMAT_VERSION = 3


def upgraded_record(record: dict[str, Any]) -> dict[str, Any]:
    """Up to version 2, Langevin's keys alone implied the paper's noise, and a missed mode was only a caveat."""
    if record["format_version"] == FORMAT_VERSION:
        return record
    checks = [x | {"passed": x["passed"] and x["name"] != "other_modes"} for x in record.get("checks", [])]
    return record | {"format_version": FORMAT_VERSION, "implied_noise": None, "checks": checks}


def upgraded(saved: dict[str, Any]) -> dict[str, Any]:
    """Version 1 kept the geometry in `tuning`, and all records flat. A record ignores the entries that it lacks.

    It knew one integrator and one chart, for which its corrections and its transport were made.
    """
    if "geometry" in saved:
        return saved
    flat = saved["tuning"]
    geometry = flat | {
        "integration": flat | {"gradient_correction": flat.get("tilt"), "integrator": "ghk"},
        "other_modes": [[theta, flat["root"], height] for theta, height in flat.get("rivals", [])],
        "plain_chart": True,
    }
    position = ("point", "value", "gradient", "payload")
    chains = [chain | {"position": [chain.get(key) for key in position]} for chain in saved["chains"]]
    return saved | {"geometry": geometry, "chains": chains}
