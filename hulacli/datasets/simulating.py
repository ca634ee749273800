"""Simulates the data of a config, and writes it with the truth that it came from."""

import logging
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

from hulacli.config.loading import config_name, load_config
from hulacli.config.messages import validate
from hulacli.config.simulate import SimulateConfig
from hulacli.errors import InputError, listing
from hulacli.models.choice.simulation.choices import Simulation
from hulacli.models.choice.spec import ChoiceSpec
from hulacli.models.registry import DEFAULT_TYPE, checked_spec, model_class
from hulacli.runs.files import write_json
from hulacli.runs.writing import check_new, write_tables

log = logging.getLogger("hulacli")


def simulate(
    source: str | Path | Mapping[str, Any],
    output: str | Path | None = None,
    *,
    truth: str | Path | None = None,
    overrides: Sequence[str] = (),
    overwrite: bool = False,
) -> dict[str, Any]:
    """Write the data to `output`, by default `data.path`, and return the truth, which is also written beside it."""
    config, origin = load_config(source, overrides), config_name(source)
    if config.simulate is None:
        raise InputError(f"{origin}: simulate: this block is required, as in `simulate: {{cases: 10000}}`.")
    block = validate(SimulateConfig, config.simulate, origin, "simulate")
    if not issubclass(model_class(config.model.get("type") or DEFAULT_TYPE).Spec, ChoiceSpec):
        raise InputError(f"{origin}: model.type: only a choice model, such as {DEFAULT_TYPE}, can be simulated.")
    if key := config.data.survey_key:
        raise InputError(
            f"{origin}: data.{key}: `hula simulate` does not write this form of survey. Simulate plain wide or long "
            "data, with data.choice or data.rank."
        )
    spec = cast(ChoiceSpec, checked_spec(config.model, origin)[1])
    path = str(output or config.data.path or "")
    if not path:
        raise InputError(f"{origin}: data.path: name the file to write, here or with --output.")
    if config.data.decimal == "," and not path.lower().endswith(".parquet"):
        raise InputError(f"{origin}: data.decimal: simulated CSV has decimal points. Remove the key, or write Parquet.")
    truth = truth or (None if path == "-" else Path(path).parent / f"{Path(path).stem}.truth.json")
    check_new([path, str(truth or "-")], [origin], overwrite)

    seed = secrets.randbelow(2**31) if block.seed is None else block.seed
    try:
        simulation = Simulation(spec, config.data, block, seed)
        write_tables(simulation.tables(), path)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
    record = simulation.record()
    if truth:
        write_json(Path(truth), record)

    shares = listing((f"{name} {share:.1%}" for name, share in record["shares"].items()), 12)
    log.info("Simulated %s cases with seed %s. Shares: %s.", f"{block.cases:,}", seed, shares)
    if record["drawn"]:
        log.info("Left out of simulate.parameters, so drawn at random: %s.", listing(record["drawn"]))
    if never := [name for name, share in record["shares"].items() if not share]:
        log.warning("Warning: never chosen, so a fit cannot place them: %s. Simulate more cases.", listing(never))
    if path != "-":
        log.info("The data is in %s, and the truth in %s.", path, truth)
    return record
