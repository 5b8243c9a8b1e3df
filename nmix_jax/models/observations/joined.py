"""One observation model made of others, each of which reads the rows of its own protocol. They share a unit's N."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nmix_jax.data.design.design import Design
from nmix_jax.data.protocols import SplitOfProtocol, of_protocol, protocol_labels
from nmix_jax.data.survey import Survey
from nmix_jax.data.tables.source import listed
from nmix_jax.errors import InputError
from nmix_jax.models.counts import Moments, Present
from nmix_jax.models.observations import plots
from nmix_jax.models.observations.base import Area, Observation, Records, Responses, Thinning
from nmix_jax.models.parameter import Eta, Parameter, Quantity, Values


class Part(NamedTuple):
    protocol: str
    observation: Observation

    def names(self, separate: tuple[str, ...]) -> dict[str, str]:
        """The name in the joined model of each of its parameters."""
        own = (parameter.name for parameter in self.observation.parameters)
        return {name: f"{name}[{self.protocol}]" if name in separate else name for name in own}


class Joined(Observation):
    """Made by `choosing.joined`.

    Attributes:
        parts: Each protocol's observation model.
        separate: The parameters of which each protocol has its own, named as in "detection[counts]".
        by_area: Whether plots differ, and the formulas are of density with each plot's area as their offset.
    """

    name = "joined"
    parts: tuple[Part, ...] = eqx.field(static=True)
    separate: tuple[str, ...] = eqx.field(static=True)
    by_area: bool = eqx.field(static=True, default=False)

    def _all(self, attribute: str) -> list[Any]:
        return [getattr(part.observation, attribute) for part in self.parts]

    @property
    def _alone(self) -> Observation | None:
        return self.parts[0].observation if len(self.parts) == 1 else None

    @property
    def protocols(self) -> tuple[str, ...]:
        return tuple(part.protocol for part in self.parts)

    def of_protocol(self, name: str) -> Observation:
        return dict(self.parts).get(name, self)

    def name_of(self, parameter: str, protocol: str) -> str:
        return Part(protocol, self.of_protocol(protocol)).names(self.separate)[parameter]

    @property
    def title(self) -> str:  # type: ignore[override]
        return " and ".join(f"{observation.title} ({protocol})" for protocol, observation in self.parts)

    @property
    def kind_of_record(self) -> str:
        kinds = dict(sorted(zip(self.protocols, self._all("kind_of_record"), strict=True)))
        return kinds.popitem()[1] if len(set(kinds.values())) == 1 else listed(map(": ".join, kinds.items()), 20)

    @property
    def independent_counts(self) -> bool:  # type: ignore[override]
        return all(self._all("independent_counts"))

    @property
    def independent_visits(self) -> bool:
        return bool(self._alone and self._alone.independent_visits)

    @property
    def binomial_counts(self) -> bool:  # type: ignore[override]
        return all(self._all("binomial_counts"))

    @property
    def seasons_are_repeats(self) -> bool:  # type: ignore[override]
        return any(self._all("seasons_are_repeats"))

    @property
    def measures_detection(self) -> bool:  # type: ignore[override]
        return any(self._all("measures_detection"))

    @property
    def responses(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for own in self._all("responses") for name in own))

    @property
    def area(self) -> Area | None:
        return plots.joint_area(dict(self.parts), self.by_area)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        found: dict[str, Parameter] = {}
        for part in self.parts:
            for own, name in zip(part.observation.parameters, part.names(self.separate).values(), strict=True):
                split = own.split and SplitOfProtocol(own.split, part.protocol)
                first = found.get(name, own._replace(name=name, split=split))
                found[name] = first._replace(protocols=(*first.protocols, part.protocol))
        return tuple(found.values())

    def quantities(self) -> dict[str, Quantity]:
        return {
            f"{name}[{part.protocol}]": quantity.renamed(part.names(self.separate))
            for part in self.parts
            for name, quantity in part.observation.quantities().items()
        }

    def arguments(self) -> dict[str, Any]:
        return {protocol: [observation.name, observation.arguments()] for protocol, observation in self.parts}

    def _designs(self, design: Design) -> Iterator[tuple[Part, Design, np.ndarray]]:
        """For each protocol that has any counts: the design as it would be alone, and which of the rows are its own."""
        theirs = {name for part in self.parts for name in part.names(self.separate).values()}
        for part in self.parts:
            survey = of_protocol(design.survey, part.protocol)
            if (own := survey.visit_index[design.rows] >= 0).any():
                predictors = {name: predictor for name, predictor in design.predictors.items() if name not in theirs}
                predictors |= {name: design.predictors[here] for name, here in part.names(self.separate).items()}
                yield part, Design(survey, design.rows[own], predictors), own

    def prepared(self, survey: Survey) -> Survey:
        labels = protocol_labels(survey)
        counted = ~np.isnan(survey.counts)
        if (blank := counted & (labels.codes < 0)).any():
            raise InputError(f"The count at {survey.place(int(blank.argmax()))} has no protocol.")
        if set(found := labels.categories[np.unique(labels.codes[counted])]) != set(self.protocols):
            raise InputError(
                f"The survey has counts by the protocols {listed(found, 20)}, and the model has "
                f"{listed(self.protocols, 20)}. They must be the same."
            )
        for protocol, observation in self.parts:
            observation.check_survey(of_protocol(survey, protocol))
        return plots.with_areas(dict(self.parts), survey, self.by_area)

    def contradiction(self, survey: Survey) -> str:
        return self._alone.contradiction(survey) if self._alone else ""

    def checked(self, design: Design) -> Design:
        for name, predictor in design.predictors.items():
            for column in set(self.responses) & set(predictor.encoding.columns):
                raise InputError(
                    f"Column {column!r} is what one protocol records, and also a covariate of {name}. Rename one."
                )
        kept = [part.observation.checked(own).rows for part, own, _ in self._designs(design)]
        return replace(design, rows=np.sort(np.concatenate(kept)))

    def survey_doubts(self, design: Design) -> list[str]:
        doubts = [doubt for part, own, _ in self._designs(design) for doubt in part.observation.survey_doubts(own)]
        return doubts + plots.offset_doubts(dict(self.parts), design)

    def pooled(self, design: Design) -> Design:
        pooled = [part.observation.pooled(own) for part, own, _ in self._designs(design)]
        rows = np.concatenate([own.rows for own in pooled])
        return replace(design, rows=np.sort(rows)).with_counts(
            np.concatenate([own.counts for own in pooled])[rows.argsort()]
        )

    def missed_by_distance(self, design: Design, values: Values) -> np.ndarray | None:
        missed = np.full(len(design.rows), np.nan)
        for part, alone, own in self._designs(design):
            theirs = {name: values[here] for name, here in part.names(self.separate).items()}
            if (found := part.observation.missed_by_distance(alone, theirs)) is not None:
                missed[own] = found
        return None if np.isnan(missed).all() else missed

    def initial(self, design: Design, detection: float) -> dict[str, float]:
        levels = dict.fromkeys((parameter.name for parameter in self.parameters), 0.0)
        for part, own, _ in self._designs(design):
            found = part.observation.initial(own, detection)
            levels |= {here: found[name] for name, here in part.names(self.separate).items()}
        return levels

    def records(self, design: Design, unit: np.ndarray, units: int) -> Records:
        """The column named for a protocol marks its rows. Its own columns follow, filled out for the other rows."""
        total = np.zeros(len(unit))
        columns = {}
        for part, alone, own in self._designs(design):
            records = part.observation.records(alone, unit[own], units)
            total[own] = records.total
            columns[f"[{part.protocol}]"] = own
            filled = np.maximum(np.cumsum(own) - 1, 0)
            columns |= {f"[{part.protocol}] {name}": column[filled] for name, column in records.columns.items()}
        return Records(design.counts, total, unit, columns, units)

    def _apart(
        self, values: Mapping[str, Any], records: Records, select: Callable[[Any], tuple[Any, Any]]
    ) -> Iterator[tuple[Observation, dict[str, Any], Records, Any]]:
        """Each protocol's observation model, parameters and records, and the rows that those are."""
        for part in (part for part in self.parts if f"[{part.protocol}]" in records.columns):
            rows, real = select(records.columns[f"[{part.protocol}]"] & (records.unit < records.units))
            take = (lambda x, rows=rows: x[rows]) if real is True else (lambda x, rows=rows: jnp.asarray(x)[rows])
            prefix = f"[{part.protocol}] "
            columns = {
                name.removeprefix(prefix): take(x) for name, x in records.columns.items() if name.startswith(prefix)
            }
            unit = take(records.unit) * real + records.units * (1 - real)
            own = Records(take(records.count) * real, take(records.total) * real, unit, columns, records.units)
            yield (
                part.observation,
                {name: take(values[here]) for name, here in part.names(self.separate).items()},
                own,
                rows,
            )

    def log_probability(
        self, eta: Eta, records: Records, n: Float[Array, "units nodes"]
    ) -> Float[Array, "units nodes"]:
        parts = self._apart(eta, records, _moved_to_front)
        return sum((observation.log_probability(own, rows, n) for observation, own, rows, _ in parts), jnp.zeros(()))

    def count_moments(self, eta: Eta, records: Records) -> tuple[Array, Array, Array]:
        moments = jnp.zeros((3, len(records.count)), records.count.dtype)
        for observation, own, alone, rows in self._apart(eta, records, _moved_to_front):
            found = jnp.where(alone.unit < alone.units, jnp.stack(observation.count_moments(own, alone)), 0)
            moments = moments.at[:, rows].add(found)
        return moments[0], moments[1], moments[2]

    def marginal_moments(self, given_n: Sequence[np.ndarray], present: Present) -> Moments | None:
        if self._alone:
            return self._alone.marginal_moments(given_n, present)
        exact = all(part.observation.independent_counts or part.observation.binomial_counts for part in self.parts)
        return present.counted(*given_n) if exact else None

    def exclusive_rows(self, design: Design) -> np.ndarray | None:
        return self._alone.exclusive_rows(next(self._designs(design))[1]) if self._alone else None

    def sample_responses(self, values: Values, records: Records, n: np.ndarray, rng: np.random.Generator) -> Responses:
        counts = np.zeros(len(records.count), np.int64)
        columns = {name: np.full(len(counts), np.nan) for name in self.responses}
        for observation, own, alone, rows in self._apart(values, records, lambda own: (np.flatnonzero(own), True)):
            counts[rows], drawn = observation.sample_responses(own, alone, n, rng)
            for name, column in drawn.items():
                columns[name][rows] = column
        return Responses(counts, columns)

    def sample(self, values: Values, records: Records, n: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.sample_responses(values, records, n, rng).counts


class JoinedThinning(Joined, Thinning):  # type: ignore[override]
    """If every part thins N then so does the whole, and its sum over N has the closed form."""

    def thinning(self, eta: Eta, records: Records) -> tuple[Float[Array, " units"], Float[Array, " units"]]:
        parts = self._apart(eta, records, _moved_to_front)
        weights, misses = zip(*(observation.thinning(own, rows) for observation, own, rows, _ in parts), strict=True)  # type: ignore[attr-defined]
        return sum(weights[1:], weights[0]), sum(misses[1:], misses[0])


def _moved_to_front(own: Array) -> tuple[Array, Array]:
    """Under `jit` no array can shrink. So: the marked rows in order and then padding, and which are not padding."""
    places = jnp.where(own, jnp.cumsum(own) - 1, len(own))
    rows = jnp.zeros(len(own), jnp.int32).at[places].set(jnp.arange(len(own), dtype=jnp.int32), mode="drop")
    return rows, (jnp.arange(len(own)) < own.sum()).astype(jnp.int32)
