"""Writing the tables that the arguments ask of a fit or a posterior, and printing results."""

import argparse
import json
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from nmix_jax.analysis.diversity import diversity
from nmix_jax.analysis.group_sizes import animals
from nmix_jax.analysis.trends import expected_abundance, forecast, growth_rates
from nmix_jax.cli.arguments.shared import flag
from nmix_jax.cli.commands.regions import MAP, area_from, grid_from, grid_paths, map_coordinates, write_map
from nmix_jax.cli.commands.survey_options import by_parameter, newdata_from
from nmix_jax.data.community import rows_of_species, species_position
from nmix_jax.data.read.rasters import is_raster
from nmix_jax.data.survey import Survey
from nmix_jax.data.tables.sightings import GROUP_TOTALS
from nmix_jax.errors import FitWarning, InputError, unknown
from nmix_jax.files import writable
from nmix_jax.inference.region.cells import Cells
from nmix_jax.inference.results.display import as_lines, section
from nmix_jax.models.model import Model, design_for
from nmix_jax.output.kinds import (
    FITTED,
    LATENT,
    PREDICTIONS,
    OutputKind,
    check_replaceable,
    simulation_of,
    write_output,
)
from nmix_jax.output.plot.regions import placed
from nmix_jax.output.rasters import RASTER, write_raster
from nmix_jax.output.tables import fitted_table, plain, survey_table, write_table

_INPUTS = ("file", "files", "newdata", "future", "neighbours", "visits", "visits_file", "traits")
_OUTPUTS = (
    "save",
    "report",
    "latent",
    "fitted",
    "simulate",
    "output",
    "write",
    "checkpoint",
    "map",
    "expected",
    "species_coef",
    "diversity",
)
_NAMED_OUTPUTS = ("predict", "average", "residuals")


def check_requests(arguments: argparse.Namespace, model: Model, survey: Survey) -> None:
    """Find the mistakes in the requests before the long work starts."""
    predictions = by_parameter("--predict", arguments.predict)
    if (arguments.newdata and not (predictions or arguments.expected)) or (
        arguments.future and arguments.forecast is None
    ):
        raise InputError("--newdata goes with --predict or --expected, and --future with --forecast.")
    if arguments.animals and GROUP_TOTALS not in survey.covariates:
        raise InputError(f"--animals needs a column {GROUP_TOTALS!r}, which --group-size makes from sightings.")
    if arguments.expected:
        if not (arguments.newdata and model.latent_axes(survey)):
            raise InputError("--expected needs --newdata, and a model in which N changes between seasons.")
        check_output(arguments, arguments.expected, PREDICTIONS)
    _check_community(arguments, survey, any(map(is_raster, predictions.values())))
    for name in predictions:
        if name not in model.quantities():
            raise unknown("quantity to predict", name, model.quantities())
    for path in filter(None, [arguments.newdata, arguments.future]):
        if not Path(path).expanduser().exists():
            raise InputError(f"There is no file {path!r}. Check its name and folder.")
    if arguments.latent:
        check_output(arguments, arguments.latent, LATENT)
    if arguments.fitted:
        check_output(arguments, arguments.fitted, FITTED)
    if arguments.simulate:
        check_output(arguments, arguments.simulate, simulation_of(survey, seeded=arguments.seed is not None))
    rasters = grid_paths(arguments) and all(map(is_raster, grid_paths(arguments))) and not arguments.newdata
    for path in predictions.values():
        if is_raster(path) and not rasters:
            raise InputError(f"To write {path} as a GeoTIFF, --grid must be GeoTIFF files, with no --newdata.")
        check_output(arguments, path, RASTER if is_raster(path) else PREDICTIONS)
    cells = grid_from(arguments, survey)
    if cells is None and (arguments.map or arguments.area or (arguments.by and not arguments.total)):
        raise InputError("--map and --area go with --grid, and --by with --grid or --total.")
    if cells is not None:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            Cells(model, design_for(model, survey), cells, arguments.by, area_from(arguments))
    if cells is not None and arguments.map:
        placed(cells, map_coordinates(arguments))
        check_output(arguments, arguments.map, MAP)


def _check_community(arguments: argparse.Namespace, survey: Survey, rasters: bool) -> None:
    given = [flag(name) for name in ("species_coef", "diversity", "pooled", "map_species") if getattr(arguments, name)]
    if given and not len(survey.species):
        raise InputError(f"{given[0]} is for a community. Read the survey with --species.")
    for path in filter(None, [arguments.species_coef, arguments.diversity]):
        check_output(arguments, path, PREDICTIONS)
    if arguments.map_species:
        species_position(survey, arguments.map_species)
    elif len(survey.species) > 1 and (arguments.map or rasters):
        raise InputError("A map shows one species. Choose it with --map-species.")


def check_output(arguments: argparse.Namespace, path: str, kind: OutputKind | None) -> None:
    """Refuse a path that cannot be written, is an input, is shared by two results, or holds another kind of file.

    `kind` is None for a checkpoint, which looks at an existing file itself.
    """

    def given(name: str) -> list[str]:
        value = getattr(arguments, name, None)
        return [value] if isinstance(value, str) else value or []

    def same(other: str) -> bool:
        place = Path(other).expanduser().resolve()
        return place == target or (place.exists() and target.exists() and place.samefile(target))

    target = writable(path).resolve()
    for source in filter(same, [*(source for name in _INPUTS for source in given(name)), *grid_paths(arguments)]):
        raise InputError(f"Will not write over the input {source}. Choose another file name.")
    outputs = [(name, other) for name in _OUTPUTS for other in given(name)]
    outputs += [(name, other) for name in _NAMED_OUTPUTS for other in by_parameter(flag(name), given(name)).values()]
    if len(sharing := [flag(name) for name, other in outputs if same(other)]) > 1:
        raise InputError(f"{sharing[0]} and {sharing[1]} name the same file, {path}. Give each its own.")
    if kind is not None:
        check_replaceable(path, kind)


def filled_rows(newdata: pd.DataFrame | None) -> pd.DataFrame | None:
    """The rows that have anything to predict from."""
    return None if newdata is None else newdata.dropna(how="all")


def write_predictions(table: pd.DataFrame, newdata: pd.DataFrame | None, path: str) -> None:
    """Write each prediction beside its row of `newdata`. A row has several if it leaves out the state.

    A row with no prediction is kept, with empty cells.
    """
    if newdata is not None:
        rows = table.index.get_level_values(0)
        table = table.reset_index(table.index.names[1:])
        table = table.set_axis(rows)
        empty = newdata.index.difference(rows)
        if len(empty):
            table = pd.concat([table, table.iloc[:0].reindex(empty)]).sort_index(kind="stable")
        table = pd.concat([newdata.loc[table.index].reset_index(drop=True), table.reset_index(drop=True)], axis=1)
    write_table(table, path)


def deliver(arguments: argparse.Namespace, result: Any) -> dict[str, Any]:
    """Write the files asked for, and return the tables to print."""
    if arguments.latent:
        write_table(result.latent(), arguments.latent)
    if arguments.fitted:
        write_table(fitted_table(result), arguments.fitted)
    cells = grid_from(arguments, result.survey)
    newdata = newdata_from(arguments, arguments.newdata, result.survey) if arguments.newdata else cells
    for name, path in by_parameter("--predict", arguments.predict).items():
        if cells is not None and is_raster(path):
            own = rows_of_species(result.survey, cells, arguments.map_species)
            write_raster(result.predict(name, own), path, grid_paths(arguments)[0])
        else:
            write_predictions(result.predict(name, filled_rows(newdata)), newdata, path)
    if arguments.expected:
        expected = expected_abundance(result, filled_rows(newdata))
        by_row = expected.index.names[0] is None and newdata is not None and "season" not in newdata
        write_predictions(expected, newdata if by_row else None, arguments.expected)
    if arguments.species_coef:
        write_table(result.species_coef(), arguments.species_coef)
    if arguments.diversity:
        write_table(diversity(result, seed=arguments.seed), arguments.diversity)
    if cells is not None and arguments.map:
        write_map(arguments, result, rows_of_species(result.survey, cells, arguments.map_species))
    if arguments.simulate:
        simulated = survey_table(result.simulate(seed=arguments.seed))
        write_output(simulated, arguments.simulate, simulation_of(result.survey, seeded=arguments.seed is not None))
    tables = {}
    if arguments.total:
        tables["total"] = result.total(by=arguments.by if cells is None else None, pooled=arguments.pooled)
    if cells is not None:
        if arguments.area is None and not arguments.json:
            print("Each cell of the grid is taken as one plot, times any offset in the formula.", file=sys.stderr)
        tables["regional_total"] = result.total(
            cells, by=arguments.by, area=area_from(arguments), pooled=arguments.pooled
        )
    if arguments.animals:
        groups = {name.replace("total", "animals"): table for name, table in tables.items()} or {"animals": None}
        tables |= {
            name: animals(result, own, size_bias=arguments.animals == "regression") for name, own in groups.items()
        }
    if arguments.variance_inflation:
        tables["variance_inflation"] = result.variance_inflation().to_frame()
    if arguments.growth_rates:
        tables["growth_rates"] = growth_rates(result, seed=arguments.seed)
    if arguments.forecast is not None:
        future = newdata_from(arguments, arguments.future, result.survey)
        tables["forecast"] = forecast(result, arguments.forecast, filled_rows(future), seed=arguments.seed)
    return tables


def as_text(table: pd.DataFrame) -> str:
    return table.to_string(float_format="{:.3f}".format)


def show(arguments: argparse.Namespace, text: object, record: Mapping[str, Any], extras: Mapping[str, Any]) -> None:
    """Print `text` and the extras; or with --json, the record and the extras."""
    if arguments.json:
        print(json.dumps(plain({**record, **extras}), indent=2, allow_nan=False))
        return
    print(text)
    for name, extra in extras.items():
        heading = name.replace("_", " ").capitalize()
        print("\n".join(as_lines(section(heading, extra))) if isinstance(extra, pd.DataFrame) else f"\n{extra}")
