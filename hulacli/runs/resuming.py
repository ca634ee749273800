"""Whether a config continues the run that is already in a folder."""

from typing import Any

from hulacli.config.data import DesignFile
from hulacli.errors import InputError
from hulacli.runs.folder import RunFolder

# These cannot change the draws. The data is compared by its contents, so it may have moved.
_FREE_BLOCKS = {"output", "memory", "simulate"}
_FREE_KEYS = {"data.path", "data.test", "data.design.path", "sampler.checkpoint_seconds", "sampler.iterations"}


def _leaves(config: dict[str, Any]) -> dict[str, Any]:
    blocks = {name: block for name, block in config.items() if name not in _FREE_BLOCKS}
    if "data" in blocks:
        blocks["data"] = dict(blocks["data"])
        blocks["data.design"] = blocks["data"].pop("design", None) or dict.fromkeys(DesignFile.model_fields)
    leaves = {f"{name}.{key}": value for name, block in blocks.items() for key, value in block.items()}
    return {key: value for key, value in leaves.items() if key not in _FREE_KEYS}


def _same(one: Any, other: Any) -> bool:
    """The order of a mapping counts: it is the order of the alternatives or of the coefficients."""
    return one == other and (not isinstance(one, dict) or list(one) == list(other))


def changed_keys(record: dict[str, Any], config: dict[str, Any]) -> list[str]:
    """In words, for the blocks that `config` has. A key may be as first asked for, or as the run filled it in."""
    asked, filled = _leaves(record["requested"]), _leaves(record["config"])
    return [
        f"{key} was {asked.get(key)!r} and is now {value!r}".replace("None", "not set")
        for key, value in _leaves(config).items()
        if not (_same(value, asked.get(key)) or _same(value, filled.get(key)) or (key, value) == ("sampler.seed", None))
    ]


def check_continues(
    folder: RunFolder, record: dict[str, Any], config: dict[str, Any], fingerprint: dict[str, Any]
) -> None:
    """Refuse any difference but more iterations."""
    differences = changed_keys(record, config) + [
        f"the contents of {key if '.' in key else f'data.{key}'} have changed"
        for key, value in fingerprint.items()
        if value != (record["data_fingerprint"] | record["settings_fingerprint"]).get(key)
    ]
    settings = record.get("settings")
    wanted, first = config["sampler"]["iterations"], record["requested"]["sampler"]["iterations"]
    length = max(record.get("iterations", 0), record["config"]["sampler"]["iterations"] or 0)
    if wanted not in (None, first) and wanted < length:
        differences.append(f"sampler.iterations is now {wanted:,}, fewer than the run's {length:,}")
    elif wanted is None and first is not None:
        differences.append(f"sampler.iterations was {length:,} and is now not set")
    elif wanted not in (None, first) and settings and wanted < settings["burn_in"] + settings["thin"]:
        differences.append(f"sampler.iterations is now {wanted:,}, which leaves no draw after the run's burn-in")
    if differences:
        advice = "Use --overwrite to replace it, or --output to keep both."
        raise InputError(f"{folder.path} holds a different run: {'; '.join(differences)}. {advice}")
