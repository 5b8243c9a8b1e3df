"""One likelihood from the parts of a survey that several processes hold."""

import hashlib
import json
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nmix_jax.errors import InputError
from nmix_jax.inference.distributed.processes import ProcessGroup, current_group
from nmix_jax.inference.effects.integral import Integral
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.objective.surface import Point, Surface
from nmix_jax.inference.results.estimate import LAPLACE, Estimate, Quadrature
from nmix_jax.models.truncation import TooWideError


def shared_problem(problem: Problem, group: ProcessGroup) -> Problem:
    """This process's part, in the first process's coordinates, once the parts are known to fit together."""
    if group.size == 1:
        return problem
    _require_divisible(problem)
    _require_alike(problem, group)
    coordinates = problem.coordinates
    basis, centres = group.agree((coordinates.basis, coordinates.centres))
    centres = {name: centres[name] for name in coordinates.spans}  # Sending a dict sorts it.
    return problem._replace(coordinates=replace(coordinates, basis=basis, centres=centres))


def _require_divisible(problem: Problem) -> None:
    design = problem.design
    if design.effects or not problem.model.independent_sites:
        raise InputError("distributed=True needs independent sites: no random effects, and no spatial model.")
    for predictor in design.predictors.values():
        for call in predictor.encoding.learnt:
            raise predictor.encoding.formula.error(
                f"{call} would be fitted to each process's own sites. With distributed=True, compute it beforehand "
                "with constants that all share, as in I((x - 500) / 100)."
            )


def _require_alike(problem: Problem, group: ProcessGroup) -> None:
    model, design, _, fixed = problem
    # The clock starts at a table's first season, and a factor's reference is its first level.
    features = {
        "model": repr(model) + repr(fixed),
        "terms or factor levels": str([(p.terms, p.encoding.levels) for p in design.predictors.values()]),
        "first season": str(design.survey.seasons[0]) if model.latent_axes(design.survey) else "",
    }
    first, *others = group.gather(features)
    for rank, theirs in enumerate(others, 1):
        for name in features:
            if theirs[name] != first[name]:
                raise InputError(
                    f"Processes 0 and {rank} differ in their {name}: {first[name]} against {theirs[name]}."
                )
    sites = json.dumps([str(site) for site in design.survey.sites])
    digest = hashlib.sha256(sites.encode() + design.counts.tobytes()).hexdigest()
    if len(set(group.gather(digest))) < group.size:
        raise InputError("Two processes have the same survey. With distributed=True, each reads only its own sites.")


class SummedSurface(Surface):
    """The sum of every process's surface."""

    def __init__(self, problem: Problem, near: np.ndarray, group: ProcessGroup, dtype: type = np.float64) -> None:
        super().__init__(problem, near, dtype)
        self.group = group
        self.costly = any(group.gather(self.costly))
        self.laborious = all(group.gather(self.laborious))

    def widen(self, point: Point) -> None:
        failure = ""
        try:
            super().widen(point._replace(missed=point.missed[:-1]))
        except TooWideError as error:
            failure = str(error)
        failure = max(self.group.gather(failure))
        if failure:
            raise TooWideError(failure)

    def __call__(self, theta: np.ndarray, curvature: bool = True) -> Point:
        own = super().__call__(theta, curvature)
        everyone = self.group.gather((own.value, own.gradient, own.hessian, own.error))
        values, gradients, hessians, errors = zip(*everyone, strict=True)
        hessian = np.sum(hessians, 0) if curvature else None
        # The other processes' worst error goes with this one's, so that all widen together.
        missed = (*own.missed, np.array([max(errors)]))
        return own._replace(value=sum(values), gradient=np.sum(gradients, 0), hessian=hessian, missed=missed)


def agreed(estimate: Estimate) -> Estimate:
    """The first process's verdict."""
    group = current_group()
    if group.size == 1:
        return estimate
    # The trees sent must all have one structure, which a tuple of any length or a None would spoil.
    fields: dict = vars(estimate) | {"doubts": json.dumps(estimate.doubts), "largest_n": estimate.largest_n or 0}
    fields = group.agree(fields)
    fields.update(doubts=tuple(json.loads(fields["doubts"])), largest_n=fields["largest_n"] or None)
    return Estimate(**fields)


def surface_for(
    problem: Problem, near: np.ndarray, quadrature: Quadrature = LAPLACE, dtype: type = np.float64
) -> Surface | Integral:
    """The whole survey's surface, over θ and the hyperparameters of any random effects."""
    return Integral(problem, near, quadrature) if problem.design.effects else summed_surface(problem, near, dtype)


def summed_surface(problem: Problem, near: np.ndarray, dtype: type = np.float64) -> Surface:
    """That of a problem with no random effects, added up over any other processes."""
    group = current_group()
    return SummedSurface(problem, near, group, dtype) if group.size > 1 else Surface(problem, near, dtype)


def add_over_processes(group: ProcessGroup, theta: Array, value: Array, gradient: Array) -> tuple[Array, Array]:
    """The sums of every process's value and gradient at θ, from inside compiled code."""

    def exchange(bits: np.ndarray) -> np.ndarray:
        everyone = np.array(group.gather(np.array(bits).view(np.float64)[..., 0]))
        if not np.array_equal(everyone[:, 0], everyone[[0] * group.size, 0], equal_nan=True):
            raise RuntimeError("The processes' chains have drifted apart. Run them on the same kind of hardware.")
        return everyone.sum(0)[..., None].view(np.uint32)

    # The numbers travel as bits, as a callback's thread may be outside the 64-bit scope and would round them.
    bits = jax.lax.bitcast_convert_type(jnp.stack([theta, jnp.full_like(theta, value), gradient]), jnp.uint32)
    total = jax.pure_callback(exchange, jax.ShapeDtypeStruct(bits.shape, bits.dtype), bits)
    _, values, gradients = jax.lax.bitcast_convert_type(total, jnp.float64)
    return values[0], gradients
