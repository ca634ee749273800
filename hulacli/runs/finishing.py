"""After sampling: the draws first, then the summary and the scores."""

import logging
import shutil

from hulacli.analysis.convergence import summarise
from hulacli.data.store import Store
from hulacli.models.base import Model
from hulacli.runs.chains import ChainFiles
from hulacli.runs.files import replacing, write_json
from hulacli.runs.record import Record
from hulacli.runs.results import read_theta, reported_blocks, write_draws, write_statistics
from hulacli.runs.writing import spreadsheet_text

log = logging.getLogger("hulacli")


def finish(record: Record, model: Model, files: ChainFiles, stores: dict[str, Store]) -> None:
    folder, dimension = record.folder, len(model.coordinates)
    with record.timed("summary"):
        for name in ("summary.csv", "scores.json", "report.html"):  # those of a run that has since been extended
            (folder / name).unlink(missing_ok=True)
        rows = files.read()
        write_draws(folder / "draws.parquet", model, rows[:, :, :dimension])
        write_statistics(folder / "sample_stats.parquet", record["statistics"], rows[:, :, dimension:])
        write_draws(folder / "burn_in.parquet", model, files.read(burn_in=True)[:, :, :dimension])
        summary = summarise(reported_blocks(model, rows[:, :, :dimension]), model.parameters)
        with replacing(folder / "summary.csv") as partial:
            summary.rename(index=spreadsheet_text).to_csv(partial)
    with record.timed("scores"):
        log.info("Scoring.")
        draws = read_theta(folder / "draws.parquet", model).reshape(-1, dimension)
        write_json(folder / "scores.json", {part: model.score(store, draws) for part, store in stores.items()})
    record.update(status="finished")
    shutil.rmtree(folder.stores, ignore_errors=True)
    files.remove_other_attempts()
