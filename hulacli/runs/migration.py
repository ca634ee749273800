"""Brings run.json, model.json and the checkpoints of earlier formats up to date. No other file knows those formats."""

from typing import Any

from hulacli.config.data import DataConfig

FORMAT_VERSION = 3


def _checks(saved: dict[str, Any]) -> list[dict[str, Any]]:
    """Up to version 2, a missed mode was only a caveat."""
    return [x | {"passed": x["passed"] and x["name"] != "other_modes"} for x in saved.get("checks", [])]


def upgraded_record(record: dict[str, Any]) -> dict[str, Any]:
    """Up to version 2, Langevin's keys alone implied the paper's noise."""
    if record["format_version"] == FORMAT_VERSION:
        return record
    for key in {"config", "requested"} & set(record):
        record[key]["data"] = DataConfig().model_dump() | record[key]["data"]
    return record | {"format_version": FORMAT_VERSION, "implied_noise": None, "checks": _checks(record)}


def upgraded_model(state: dict[str, Any]) -> dict[str, Any]:
    """With the entries that later versions added."""
    added: dict[str, Any] = {"ranges": {}, "weight": None, "widening": 1.0}
    if "chosen" in state:
        added |= {"factors": [], "rows": int(sum(state["chosen"])), "blank": None, "taste_scale": []}
        added |= {"propagated": True} if "angle_prior" in state else {}
    return added | state


def upgraded_checkpoint(saved: dict[str, Any]) -> dict[str, Any]:
    """The methods that draw latents go on as they were.

    The others warm up anew, with any caution that they had learnt, and their chains go on from where they were.
    """
    if "version" in saved:
        return saved
    if saved["chains"] and "latents" in saved["chains"][0]:
        return saved | {"geometry": None}
    tuning, rule = saved["tuning"] or {}, saved.get("geometry", {}).get("integration", saved["tuning"] or {})
    return saved | {
        "geometry": {"integration": {"fewest_points": rule.get("fewest_points")}},
        "tuning": {key: tuning.get(key) for key in ("halvings", "target_acceptance")},
        "starts": [chain["theta"] for chain in saved["chains"]],
        "checks": _checks(saved),
        "phases": [],
        "chains": [],
    }
