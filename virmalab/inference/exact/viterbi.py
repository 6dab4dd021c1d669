"""The most probable path of a chain through the rows of one history (Viterbi, 1967).

A path is a joint state after every stage. With M_k the matrix of stage k, which is A_t or D_t in `chain.py`, the
best continuation from each state is found backwards, in logarithms:

    best_k(s) = max over s' of  log M_{k+1}[s, s'] + best_{k+1}(s')          best_last = 0

Edges with the same two ends are one entry of M, so their probabilities add up before the maximum is taken. Only
the states that the filter kept are visited, since no other has any probability.
"""

import math

import numpy as np

from virmalab.core.arrays import Floats, Indices, Integers
from virmalab.core.memory import check_memory
from virmalab.inference.exact.chain import Filtered, MarkovChain
from virmalab.inference.exact.kernels import Probabilities, SliceTypes
from virmalab.inference.exact.state_space import StateGraph
from virmalab.inference.jit import kernel


def most_probable_path(chain: MarkovChain, filtered: Filtered, first_row: int) -> tuple[Indices, float]:
    """The path from `first_row` on, and log P(path, evidence from that row on | evidence before it).

    `filtered` is of one possible history, with `keep_beliefs`. The path is (rows, 2): the joint state that each
    row reads, and the one that its effects leave.
    """
    (numbers, types), (bounds, kept) = filtered._inputs, filtered.kept_beliefs()
    check_memory(len(kept.states), 28)
    best, following = np.zeros(len(kept.states)), np.zeros(len(kept.states), dtype=np.int64)
    scratch = np.full(chain.state_count, -1, dtype=np.int64), np.zeros(chain.state_count)
    graph, stage = chain.structure.space.graph, 2 * first_row
    _best_continuations(graph, numbers, types, bounds, kept.states, stage, best, following, *scratch)
    starts = slice(bounds[stage], bounds[stage + 1])
    logs = np.log(kept.probs[starts]) + best[starts]
    places = [starts.start + int(logs.argmax())]
    for _ in range(stage, len(bounds) - 2):
        places.append(following[places[-1]])
    return kept.states[places].reshape(-1, 2), float(logs.max())


@kernel
def _best_continuations(
    graph: StateGraph,
    numbers: Probabilities,
    types: SliceTypes,
    bounds: Integers,
    states: Indices,
    first_stage: int,
    best: Floats,
    following: Integers,
    place_of: Integers,
    entries: Floats,
) -> None:
    """Fill `best`, and the place of the state `following` on that path, for each place in the kept `states`.

    The last two are (states,) of scratch: the latest place of each state, and one row of M.
    """
    for stage in range(len(bounds) - 2, first_stage, -1):
        row = stage // 2
        for place in range(bounds[stage], bounds[stage + 1]):
            place_of[states[place]] = place
        for place in range(bounds[stage - 1], bounds[stage]):
            state = states[place]
            if stage % 2:
                root = types.decision_type[row] * numbers.configuration_count + graph.configuration[state]
                outcomes = numbers.outcomes[numbers.outcome_bounds[root] : numbers.outcome_bounds[root + 1]]
                edge = graph.decision_first[types.decision_pattern[row], state]
                targets = graph.decision_target[edge : edge + len(outcomes)]
                for index in range(len(targets)):
                    entries[targets[index]] += outcomes[index]
            elif types.has_ageing[row]:
                edge = graph.ageing_first[types.ageing_pattern[row], state]
                targets = graph.ageing_target[edge : edge + graph.ageing_count[state]]
                for index in range(len(targets)):
                    probability = 1.0
                    for factor in graph.ageing_factors[edge + index]:
                        probability *= numbers.ageing[types.ageing_type[row], factor]
                    entries[targets[index]] += probability
            else:
                targets = states[place : place + 1]
                entries[state] = 1.0
            best[place] = -math.inf
            for target in targets:
                after = place_of[target]
                if entries[target] > 0 and bounds[stage] <= after < bounds[stage + 1]:
                    log = math.log(entries[target]) + best[after]
                    if log > best[place]:
                        best[place], following[place] = log, after
                entries[target] = 0.0
