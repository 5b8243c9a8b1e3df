"""Keeping a fit or a posterior in a file, and getting it back."""

import nmix_jax
from nmix_jax.analysis.arguments import require_entire_survey, require_result
from nmix_jax.files import PathLike
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.results.fit import Fit
from nmix_jax.inference.results.posterior import Posterior
from nmix_jax.inference.results.result import state_of
from nmix_jax.output.arguments import require_output, require_path
from nmix_jax.output.kinds import SAVED_RESULT
from nmix_jax.output.saved.archive import open_archive, write_archive
from nmix_jax.output.saved.design import design_record, read_design
from nmix_jax.output.saved.model import model_record, read_model
from nmix_jax.output.saved.results import chains_record, estimate_record, read_chains, read_estimate
from nmix_jax.output.saved.survey import read_saved_survey, survey_record


def save(result: Fit | Posterior, path: PathLike) -> None:
    """Write a fit or a posterior, with its model and its whole survey, to one file that later releases can load.

    Args:
        result: From `fit` or `sample`.
        path: Such as "mallard.nmix". A file of that name is replaced only once the new one is complete.
            Under any other suffix, only a saved result is replaced.
    """
    require_entire_survey(require_result(result))
    require_output(path, SAVED_RESULT, (".nmix",))
    record = {
        "written_by": nmix_jax.__version__,
        "model": model_record(result.model),
        "fixed": {name: float(value) for name, value in result.fixed.items()},
        "warnings": result.warnings,
        "design": design_record(state_of(result).design),
    }
    if isinstance(result, Fit):
        record["fit"] = estimate_record(state_of(result).estimate)
    else:
        record["posterior"] = chains_record(state_of(result).chains)
    write_archive({**record, "survey": survey_record(result.survey)}, path)


def load(path: PathLike) -> Fit | Posterior:
    """The fit or posterior that `save` wrote. Nothing is refitted, and no code from the file is run.

    Raises:
        InputError: The file is damaged, is not a saved result, or is in a later release's format.
    """
    require_path(path)
    with open_archive(path) as record:
        model = read_model(record.part("model"))
        fixed = record.part("fixed")
        design = read_design(record.part("design"), model, read_saved_survey(record.part("survey")))
        problem = Problem.of(model, design, {name: fixed.number(name) for name in fixed.values})
        doubts = tuple(record.texts("warnings"))
        if "posterior" in record.values:
            return Posterior(problem, read_chains(record.part("posterior"), problem, doubts))
        return Fit(problem, read_estimate(record.part("fit"), problem, doubts))
