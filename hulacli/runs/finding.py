"""From what a user names as RUN to an open run."""

import logging
from pathlib import Path
from typing import Any

from hulacli.config.loading import load_tree
from hulacli.config.messages import validate
from hulacli.config.schema import Config
from hulacli.errors import InputError, suggestion
from hulacli.models.registry import checked_spec
from hulacli.runs.folder import RunFolder, default_output, newest_run
from hulacli.runs.resuming import changed_keys
from hulacli.runs.run import Run

log = logging.getLogger("hulacli")


def load(run: str | Path | None = None) -> Run:
    """Open a run folder, or that of a config file. By default, the newest run under ./runs."""
    if run is None:
        run = newest_run()
        log.info("Using the newest run, %s.", run)
    path = Path(run)
    if not path.is_file():
        others = [str(record.parent) for record in Path("runs").glob("*/run.json")]
        if not path.exists() and (hint := suggestion(str(Path("runs", path.stem)), others)):
            raise InputError(f"{path} is not a run folder or a config: it does not exist.{hint}")
        return Run(path)
    if path.name in ("config.yaml", "run.json") and RunFolder(path.parent).exists():
        return Run(path.parent)
    output = (tree := load_tree(path)).get("output")
    if not isinstance(output, str | None):
        raise InputError(f"{path}: output: should be the name of a folder.")
    opened = Run(output or default_output(path))
    if "config" in opened.record and (differences := _differences(tree, path, opened)):
        log.warning(
            "Warning: %s was not fitted with %s as it stands: %s. The results are those of the run as it was fitted.",
            *(opened.path, path, "; ".join(differences)),
        )
    return opened


def _differences(tree: dict[str, Any], path: Path, run: Run) -> list[str]:
    """In the data and the model. Only a warning, because the fit may have been given `--set`."""
    try:
        config = validate(Config, tree, str(path))
        blocks = {"data": config.data.model_dump(), "model": checked_spec(config.model, str(path))[1].model_dump()}
    except InputError as error:
        return [str(error).splitlines()[0].removeprefix(f"{path}: ").removesuffix(".")]
    differences = changed_keys(run.record, blocks)
    for key in ("path", "test"):  # by name alone, because the whole project may have moved
        before, now = (Path(block[key] or "").name for block in (run.record["requested"]["data"], blocks["data"]))
        if before != now:
            differences.append(f"data.{key} was {before or 'not set'} and is now {now or 'not set'}")
    return differences


def check_usable(run: Run) -> None:
    """Refuse a run that has no draws, and warn if they cannot be trusted."""
    run.require_draws()
    diagnosis = run.diagnose()
    if not diagnosis.trusted:
        log.warning("Warning: %s: %s", run.path, diagnosis.verdict)


def open_run(run: str | None) -> Run:
    check_usable(opened := load(run))
    return opened
