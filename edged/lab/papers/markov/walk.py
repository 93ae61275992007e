"""Running the exact chain over requests."""

from collections.abc import Sequence

import numpy as np

from edged.lab.papers.markov.chain import Chain
from edged.lab.papers.markov.states import Distribution, State
from policies.markov.swap import Floats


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
