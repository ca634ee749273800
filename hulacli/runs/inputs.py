"""Opens a fit's data, and has the model learn from it."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hulacli.config.schema import Config
from hulacli.config.section import Section
from hulacli.data.checks.ranges import Extrapolation
from hulacli.data.choices.weights import Weighing
from hulacli.data.store.arrays import Store
from hulacli.data.tables.sources import Source, explained, open_source
from hulacli.data.tables.table import Table
from hulacli.errors import InputError
from hulacli.models.base import Model
from hulacli.models.choice.model import ChoiceModel

log = logging.getLogger("hulacli")

# Data that came as a stream or a DataFrame is kept in the run folder under these names.
COPIES = {"path": "input.data", "test": "test.data", "design": "design.data"}


@dataclass(frozen=True)
class Inputs:
    """`sources` has the training data under "path", and any "test" data and "design"; `spooled` names the copies."""

    sources: dict[str, Source]
    spooled: list[str]

    @classmethod
    def open(cls, config: Config, data: Any, test: Any, scratch: Path, origin: str, design: Any = None) -> "Inputs":
        given = {"path": config.data.path if data is None else data, "test": config.data.test if test is None else test}
        if given["path"] is None:
            raise InputError(f"{origin}: data.path: this key is required.")
        if given["test"] is not None and config.data.holdout:
            raise InputError(f"{origin}: data: give either `holdout` or test data, not both.")
        if design is not None and not config.data.design:
            raise InputError(f"{origin}: data.design.match: say which columns pair the answers with the design.")
        if config.data.design:
            given["design"] = config.data.design.path if design is None else design
            if given["design"] is None:
                raise InputError(f"{origin}: data.design.path: this key is required.")
        sources = {key: open_source(value, scratch / COPIES[key]) for key, value in given.items() if value is not None}
        if "design" in sources:
            sources["design"].name = sources["design"].name.replace("the data frame", "the design's data frame")
            for key in sources.keys() - {"design"}:
                sources[key].design = sources["design"]
        return cls(sources, [key for key in sources if (scratch / COPIES[key]).exists()])

    def fingerprint(self) -> dict[str, str | None]:
        return dict.fromkeys(("path", "test")) | {key: source.fingerprint() for key, source in self.sources.items()}

    def learn(self, family: type[Model], spec: Section, config: Config, folder: Path) -> tuple[Model, dict[str, Any]]:
        """The model, with its stores in `folder`, and the entries of run.json that describe the data."""
        log.info("Reading %s.", self.sources["path"].name)
        unusable = [key for key in ("weight", "count") if getattr(config.data, key) and not family.takes_weights]
        for key in filter(None, [*unusable, not issubclass(family, ChoiceModel) and config.data.survey_key]):
            raise InputError(f"data.{key}: model.type {spec.model_dump()['type']} cannot use this key. Remove it.")
        with explained(*self.sources.values()):
            tables = {
                key: Table(source, config.data, folder) for key, source in self.sources.items() if key != "design"
            }
            if "test" in tables:
                tables["test"].extrapolation = Extrapolation(tables["path"].ranges)
            for table in tables.values():
                Weighing(table, required=True)
            model = family.learn(spec, tables["path"], tables.get("test"), folder)
            tables["path"].check()
        model.state |= {"ranges": tables["path"].ranges(), "weight": config.data.weight}
        model.weighted_by = config.data.weight
        dropped = sum(table.dropped for table in tables.values())
        warnings = tables["path"].warnings() + (tables["test"].remarks() if "test" in tables else [])
        warnings = list(dict.fromkeys(warnings))
        if dropped:
            cases = f"{dropped:,} cases with a missing value were" if dropped > 1 else "1 case with a missing value was"
            warnings.append(f"{cases} dropped.")
        warnings += model.state["warnings"]
        stores = {part: Store(folder / part) for part in ("in", "out") if (folder / part / "store.json").exists()}
        facts = {
            "cases": {part: store.cases for part, store in stores.items() if store.cases},
            "filtered_rows": sum(table.filtered for table in tables.values()),
            "dropped_cases": dropped,
            "warnings": warnings,
        }
        return model, facts
