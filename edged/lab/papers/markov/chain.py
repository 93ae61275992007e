"""The replacement chain with every state listed: Algorithms 1 to 3 of §4.2."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet

from edged.lab.papers.markov.states import MOST_STATES, Distribution, State, TooManyStatesError
from policies.markov.swap import Floats


class Chain:
    """A chain whose one steady state is `target` (η*), if requests follow `popularity` (φ).

    States are numbered from the most probable. Construction is Algorithm 2; `refine` is Algorithm 3.
    """

    def __init__(self, target: Distribution, popularity: Floats) -> None:
        if len(target) > MOST_STATES:
            raise TooManyStatesError("these probabilities")
        self.states = sorted(
            (state for state in target if target[state] > 0), key=lambda state: -target[state]
        )
        if len({len(state) for state in self.states}) != 1:
            raise ValueError("the states must all hold the same number of objects")
        for varying in frozenset.union(*self.states) - frozenset.intersection(*self.states):
            if not popularity[varying] > 0:
                raise ValueError(f"object {varying} is never requested, so it cannot enter the cache")
        self.target: Floats = np.array([target[state] for state in self.states])
        self._popularity: list[float] = popularity.tolist()
        self._entering = _neighbours(self.states)
        self.moves: list[dict[int, dict[int, float]]] = [{} for _ in self.states]
        """τ: for a state and a requested object, the chance of each next state."""
        self.sequences = list(self._sequences())
        self._connect()

    def refine(self) -> None:
        """Link every pair of neighbours, which shortens the mixing time."""
        for state in range(len(self.states)):
            for other in self._neighbours_of(state):
                if other > state:
                    self._link(state, other)

    def matrix(self) -> sparse.csr_array:
        """Θ, with a column for each state left and a row for each state entered."""
        rows, columns, values = [], [], []
        for state, moves in enumerate(self.moves):
            leaving = {
                other: self._popularity[requested] * chance
                for requested, chances in moves.items()
                for other, chance in chances.items()
            }
            rows += [*leaving, state]
            columns += [state] * (len(leaving) + 1)
            values += [*leaving.values(), 1 - sum(leaving.values())]
        return sparse.csr_array((values, (rows, columns)))

    def step(self, state: int, requested: int, draw: float) -> int:
        """The state after a request, given a uniform draw from [0, 1)."""
        if chances := self.moves[state].get(requested):
            for other, chance in chances.items():
                draw -= chance
                if draw < 0:
                    return other
        return state

    def _neighbours_of(self, state: int) -> Iterator[int]:
        return itertools.chain.from_iterable(self._entering[state].values())

    def _sequences(self) -> Iterator[list[int]]:
        """Algorithm 1: from the most probable state left, follow X(m) through the states left."""
        taken: set[int] = set()
        for start in range(len(self.states)):
            sequence = []
            state = None if start in taken else start
            while state is not None:
                sequence.append(state)
                taken.add(state)
                later = [
                    other for other in self._neighbours_of(state) if other > state and other not in taken
                ]
                state = min(later, default=None)
            if sequence:
                yield sequence

    def _connect(self) -> None:
        links: list[tuple[int, int]] = []
        for sequence in self.sequences:
            first, last = sequence[0], sequence[-1]
            links += itertools.pairwise(sequence)
            # The branch point is V(first), and the merge point X(last).
            if earlier := [other for other in self._neighbours_of(first) if other < first]:
                links.append((max(earlier), first))
            if later := [other for other in self._neighbours_of(last) if other > last]:
                links.append((last, min(later)))
        groups = DisjointSet(range(len(self.states)))
        for state, other in links:
            groups.merge(state, other)
            self._link(state, other)
        # Those points need not exist, nor join everything. Any other neighbours close the gaps.
        for state in range(len(self.states)):
            if groups.n_subsets == 1:
                return
            for other in self._neighbours_of(state):
                if groups.merge(state, other):
                    self._link(state, other)
        if groups.n_subsets > 1:
            raise ValueError(
                "no chain can reach all of these states by replacing one object at a time; "
                "choose state probabilities that cover more states, such as the product form"
            )

    def _link(self, state: int, other: int) -> None:
        """(14a) to (14e): the largest flow between two neighbours that both directions can carry.

        ω shares a request equally among the states it can lead to, so it is 1/c when no state is left out.
        """
        ways = []
        for source, goal in ((state, other), (other, state)):
            (requested,) = self.states[goal] - self.states[source]
            ways.append((source, goal, requested, float(self.target[source]) * self._popularity[requested]))
        flow = min(offered / len(self._entering[source][requested]) for source, _, requested, offered in ways)
        for source, goal, requested, offered in ways:
            self.moves[source].setdefault(requested, {})[goal] = flow / offered


def _neighbours(states: list[State]) -> list[dict[int, list[int]]]:
    """H_m^k: for each state and each object that it lacks, the states that taking the object in leads to."""
    sharing = defaultdict(list)
    for number, state in enumerate(states):
        for held in state:
            sharing[state - {held}].append((number, held))
    entering: list[dict[int, list[int]]] = [{} for _ in states]
    for group in sharing.values():
        for (number, _), (other, held) in itertools.permutations(group, 2):
            entering[number].setdefault(held, []).append(other)
    return entering


def refined(target: Distribution, popularity: Floats) -> Chain:
    chain = Chain(target, popularity)
    chain.refine()
    return chain


def walk(chain: Chain, requests: Sequence[int], random: np.random.Generator) -> list[State]:
    """The state that each request finds. The first is drawn from the target, as the paper prefetches it."""
    state = int(random.choice(len(chain.states), p=chain.target))
    found = []
    for key, draw in zip(requests, random.random(len(requests)).tolist(), strict=True):
        found.append(chain.states[state])
        state = chain.step(state, key, draw)
    return found


def hits(found: Sequence[State], requests: Sequence[int]) -> list[bool]:
    return [key in state for state, key in zip(found, requests, strict=True)]
