"""A run's draws as a netCDF file in ArviZ's layout."""

import re
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from hulacli.errors import InputError
from hulacli.reports.privacy import without_folders
from hulacli.reports.variables import Variable, gather
from hulacli.runs.files import replacing
from hulacli.runs.results import read_table
from hulacli.runs.run import Run

_STATISTIC_TYPES = {"diverging": bool, "n_steps": np.int64}


def require_netcdf() -> None:
    if missing := [name for name in ("xarray", "h5netcdf", "h5py") if not find_spec(name)]:
        raise InputError(
            f"Writing netCDF needs hula's [netcdf] extra. Install what is missing with `pip install "
            f"{' '.join(missing)}`, or export to a .csv file."
        )


def _legal(name: str) -> str:
    """To netCDF, a slash separates groups, and a name starts with a letter, a digit or an underscore."""
    name = re.sub(r"[\x00-\x1f\x7f]| \Z", "_", name.replace("/", "\N{DIVISION SLASH}"))
    return name if re.match(r"\w", name) else f"_{name}"


def _group(table: pa.Table, variables: list[Variable], types: dict[str, Any]) -> Any:
    import xarray

    chain = table["chain"].to_numpy()
    chains = len(np.unique(chain))
    coordinates: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(len(chain) // chains)}
    for variable in variables:
        coordinates |= {_legal(name): labels for name, labels in variable.dimensions.items()}
    # An array such as Sigma keeps its name if a covariate has the same.
    names: dict[int, str] = {}
    for position in sorted(range(len(variables)), key=lambda position: -len(variables[position].dimensions)):
        name = _legal(variables[position].name)
        while name in coordinates or name in names.values():
            name += "_"
        names[position] = name
    arrays = {}
    for position, variable in enumerate(variables):
        axes = ["chain", "draw", *map(_legal, variable.dimensions)]
        values = np.stack([table[column].to_numpy() for column in variable.columns], axis=-1)
        values = values.reshape([len(coordinates[axis]) for axis in axes])
        kind = types.get(variable.name, float)
        arrays[names[position]] = (axes, values.astype(kind, copy=False), {"long_name": variable.name})
    return xarray.Dataset(arrays, coordinates)


def write_netcdf(run: Run, path: Path, draws: pa.Table) -> None:
    model, record, facts = run.model, run.record, run.model.describe()
    others = [name for name in facts.get("shares", ()) if name != facts.get("base")]
    settings, held = record["settings"], set(draws.column_names)
    statistics = [Variable(name, [name]) for name in record["statistics"]]
    groups = {
        "posterior": _group(
            draws, gather([name for name in (*model.parameters, *model.derived()) if name in held], others), {}
        ),
        "sample_stats": _group(read_table(run.folder / "sample_stats.parquet"), statistics, _STATISTIC_TYPES),
    }
    # ArviZ drops a group that has no variable, and some methods keep no statistic.
    draw = np.indices([groups["posterior"].sizes[axis] for axis in ("chain", "draw")])[1]
    groups["sample_stats"]["iteration"] = (("chain", "draw"), settings["burn_in"] + (draw + 1) * settings["thin"])
    reported = set(model.parameters)
    # Apart from the posterior, since chains that agree on Sigma may differ in these, and would spoil its R-hat.
    if internal := [name for name in model.coordinates if name not in reported]:
        groups["unconstrained_posterior"] = _group(draws, gather(internal, []), {})

    attributes = {
        "inference_library": "hulacli",
        "inference_library_version": record["versions"]["hulacli"],
        "method": record["method"],
        "verdict": without_folders(run.diagnose().verdict, [run]),
    } | ({"intervals": model.interval_note} if model.interval_note else {})
    with replacing(path) as partial:
        for position, (name, group) in enumerate(groups.items()):
            group.assign_attrs(attributes).to_netcdf(partial, "a" if position else "w", group=name, engine="h5netcdf")
