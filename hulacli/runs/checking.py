"""What `hula check` computes, for the command, the report and Python alike."""

import tempfile
from pathlib import Path

from hulacli.analysis.misfit.findings import ModelCheck, check_model
from hulacli.data.tables.sources import explained
from hulacli.data.tables.table import Table
from hulacli.errors import InputError
from hulacli.runs.run import Run


def check_run(run: Run) -> ModelCheck:
    model, config = run.choice_model("`hula check`"), run.data_config
    try:
        source = run.source("path")
    except InputError:
        raise InputError(
            f"A check needs the training data, and {Path(str(config.path)).name} has gone or changed. If it has moved, "
            "repeat `hula fit` with the new data.path, which only notes the place."
        ) from None
    # A panel that the fit found for itself has people too.
    data = config.model_copy(update={"person": config.person or model.clustered_by})
    with tempfile.TemporaryDirectory() as scratch, explained(source):
        return check_model(model, run.posterior_draws, Table(source, data, Path(scratch)), bool(config.person))
