"""Multistate models by dense matrices over every combination of N, built one animal at a time."""

import itertools

import numpy as np
from scipy import stats


def spread(before, after, moves, births, arrivals):
    """P(a → b) from the nodes of one box to those of another. `moves` and `births` are per animal, at [from, to]."""
    axes = range(-len(after), 0)

    def add_poisson(table, means):
        for axis, size, mean in zip(axes, after, means, strict=True):
            if mean:
                gaps = stats.poisson.pmf(np.arange(size) - np.arange(size)[:, None], mean)
                table = np.moveaxis(np.moveaxis(table, axis, -1) @ gaps, -1, axis)
        return table

    def add_animal(table, state):
        result = table * (1 - moves[state].sum())
        for axis, chance in zip(axes, moves[state], strict=True):
            np.moveaxis(result, axis, 0)[1:] += chance * np.moveaxis(table, axis, 0)[:-1]
        return add_poisson(result, births[state])

    table = np.zeros(after)
    table.flat[0] = 1
    table = add_poisson(table, arrivals)
    for state in reversed(range(len(before))):
        table = np.stack(list(itertools.accumulate([state] * (before[state] - 1), add_animal, initial=table)))
    return table.reshape(np.prod(before), -1)


def transition_matrix(sizes, *rates):
    return spread(sizes, sizes, *rates)


def switching(survival, changes, recruitment):
    """The arguments of `transition_matrix` for `Multistate`, where `changes` is P(i → j) among survivors."""
    return survival[:, None] * changes, np.zeros_like(changes), recruitment


def ageing(survival, recruitment, immigration):
    """Those for `StageStructured`."""
    stages = len(survival)
    moves, births, arrivals = np.zeros((stages, stages)), np.zeros((stages, stages)), np.zeros(stages)
    for stage in range(stages):
        moves[stage, min(stage + 1, stages - 1)] = survival[stage]
    births[-1, 0], arrivals[-1] = recruitment, immigration
    return moves, births, arrivals


def nodes(sizes):
    return np.indices(sizes).reshape(len(sizes), -1).T


def forward_backward(first, matrices, emissions):
    """The log-likelihood, and each season's distribution given the counts up to it and given the later ones."""
    earlier, later = [first * emissions[0]], [np.ones_like(first)]
    for matrix, emission in zip(matrices, emissions[1:], strict=True):
        earlier.append(earlier[-1] @ matrix * emission)
    for matrix, emission in zip(matrices[::-1], emissions[:0:-1], strict=True):
        later.insert(0, matrix @ (emission * later[0]))
    total = earlier[-1].sum()
    return np.log(total), np.array(earlier) / total, np.array(later)
