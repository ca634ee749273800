"""Brings run.json, model.json and the checkpoints of earlier formats up to date. No other file knows those formats."""

from typing import Any

from hulacli.config.data import DataConfig

FORMAT_VERSION = 3


def upgraded_record(record: dict[str, Any]) -> dict[str, Any]:
    """Up to version 2, Langevin's keys alone implied the paper's noise, and a missed mode was only a caveat."""
    if record["format_version"] == FORMAT_VERSION:
        return record
    checks = [x | {"passed": x["passed"] and x["name"] != "other_modes"} for x in record.get("checks", [])]
    for key in {"config", "requested"} & set(record):
        record[key]["data"] = DataConfig().model_dump() | record[key]["data"]
    return record | {"format_version": FORMAT_VERSION, "implied_noise": None, "checks": checks}


def upgraded_model(state: dict[str, Any]) -> dict[str, Any]:
    """With the entries that later versions added."""
    added: dict[str, Any] = {"ranges": {}, "weight": None, "widening": 1.0}
    if "chosen" in state:
        added |= {"factors": [], "rows": int(sum(state["chosen"])), "blank": None}
    return added | state


def upgraded_checkpoint(saved: dict[str, Any]) -> dict[str, Any]:
    """The methods that draw latents go on as they were. The others keep their draws, and warm up anew."""
    if "version" in saved:
        return saved
    if saved["chains"] and "latents" in saved["chains"][0]:
        return saved | {"geometry": None}
    return saved | {"geometry": None, "phases": [], "tuning": None, "chains": []}
