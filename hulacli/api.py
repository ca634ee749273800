"""`fit`: the one place where a run and its report meet."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hulacli.data.cluster import using_cluster
from hulacli.errors import InputError
from hulacli.numerics.threads import using_threads
from hulacli.runs.fitting import fit_into
from hulacli.runs.folder import RunFolder, default_output
from hulacli.runs.request import ConfigSource, Request
from hulacli.runs.run import Run, as_texts


def fit(
    config: ConfigSource,
    data: Any = None,
    *,
    test: Any = None,
    output: str | Path | None = None,
    overrides: str | Sequence[str] = (),
    overwrite: bool = False,
    threads: int | None = None,
    scheduler: str | None = None,
) -> Run:
    """Fit a model, or resume or extend the run already in the output folder.

    `config` is a YAML file, or a dict with the same keys. `data` and `test` are DataFrames, Arrow tables or paths that
    stand in for `data.path` and `data.test`. `overrides` are texts such as "sampler.seed=1".
    """
    if not isinstance(config, str | Path | Mapping):
        raise InputError(f"The config comes first, as a file or a dict, not a {type(config).__name__}. Then the data.")
    request = Request.read(config, overrides := as_texts(overrides))
    file = None if isinstance(config, Mapping) else Path(config)
    # A run's own config names that run, even once the folder has been moved.
    own = file and file.name == "config.yaml" and RunFolder(file.parent).exists()
    redirected = any(setting.startswith("output=") for setting in overrides)
    path = output or (file.parent if file and own and not redirected else request.config.output or default_output(file))
    with using_threads(threads), using_cluster(scheduler):
        fit_into(RunFolder(Path(path)), request, (data, test), overwrite, _write_report)
    return Run(path)


def _write_report(run: Run) -> None:
    from hulacli.reports.page import write_report  # imported late, so that even a failure to import costs only the page

    write_report(run)
