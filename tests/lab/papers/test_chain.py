import itertools
import math

import numpy as np
import pytest
from scipy import optimize
from scipy.sparse.csgraph import connected_components

from edged.lab.papers import PaperOptions, rerun
from edged.lab.papers.markov import states
from edged.lab.papers.markov.chain import Chain, refined, walk
from edged.lab.replay.workloads import popularity
from policies.markov.swap import swap_chances
from policies.markov.targets import fit_weights, inclusion_probabilities

EXAMPLE = np.array([0.9, 0.7, 0.3, 0.1, 0])
TARGETS = np.array([0.9, 0.6, 0.5, 0.35, 0.3, 0.2, 0.1, 0.05])


def product(targets):
    return states.product_form(fit_weights(targets), round(targets.sum()))


def swap_matrix(chain, requests, weights, candidates):
    """Θ of the swap rule, by going through every request and every sample of candidates."""
    pressures = np.log(requests / weights)
    matrix = np.zeros((len(chain.states),) * 2)
    for column, state in enumerate(chain.states):
        samples = list(itertools.combinations(state, candidates))
        for key, sample in itertools.product(set(range(len(requests))) - state, samples):
            for victim, chance in zip(
                sample, swap_chances(pressures[key], pressures[[*sample]]), strict=True
            ):
                matrix[chain.states.index(state - {victim} | {key}), column] += (
                    requests[key] * chance / len(samples)
                )
    return matrix + np.diag(1 - matrix.sum(axis=0))


@pytest.mark.parametrize(
    "shares", [[0.6, 0.2, 0.1, 0, 0.1, 0, 0, 0, 0, 0], [0.62, 0.22, 0.06, 0, 0.06, 0.02, 0, 0.02, 0, 0]]
)
def test_both_state_vectors_of_section_3_3_give_its_targets(shares):
    distribution = dict(zip(states.all_states(5, 2), shares, strict=True))
    assert states.caching_probabilities(distribution, 5) == pytest.approx(EXAMPLE)
    chain = Chain(distribution, popularity(5, 0.8))
    assert chain.matrix() @ chain.target == pytest.approx(chain.target, abs=1e-15)


@pytest.mark.parametrize("method", [states.block_placement, states.least_norm, product])
@pytest.mark.parametrize("targets", [EXAMPLE, TARGETS, np.array([1, 0.5, 0.5, 0]), np.array([1.0, 0, 1])])
def test_state_probabilities_give_the_targets(method, targets):
    distribution = method(targets)
    assert min(distribution.values()) > 0
    assert {len(state) for state in distribution} == {round(targets.sum())}
    assert states.caching_probabilities(distribution, len(targets)) == pytest.approx(targets, abs=1e-8)


@pytest.mark.parametrize("seed", range(20))
def test_least_norm_is_the_shortest_solution(seed):
    targets = inclusion_probabilities(np.random.default_rng(seed).lognormal(0, 2, 7), 3)
    matrix = np.array([[key in state for state in states.all_states(7, 3)] for key in range(7)])
    shortest, _ = optimize.nnls(np.vstack([1e5 * matrix, np.eye(35)]), np.append(1e5 * targets, np.zeros(35)))
    found = states.least_norm(targets)
    assert [found.get(state, 0) for state in states.all_states(7, 3)] == pytest.approx(shortest, abs=1e-6)


def test_top_states_are_the_best_ones():
    requests = np.random.default_rng(0).dirichlet(np.ones(9))
    best = sorted(states.all_states(9, 4), key=lambda state: -requests[[*state]].sum())[:25]
    assert list(states.top_states(requests, 4, 25)) == best


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_the_chain_is_valid_irreducible_and_stationary_at_the_target(seed, refine):
    random = np.random.default_rng(seed)
    requests, every = random.dirichlet(np.ones(8)), states.all_states(8, 3)
    for target in (
        dict(zip(every, random.dirichlet(np.ones(56)), strict=True)),
        dict.fromkeys(every, 1 / 56),
        states.least_norm(TARGETS),
        states.top_states(requests, 3, 12),
    ):
        chain = (refined if refine else Chain)(target, requests)
        matrix = chain.matrix().toarray()
        assert matrix.min() >= 0
        assert matrix.diagonal().min() > 0
        assert matrix.sum(axis=0) == pytest.approx(1)
        assert all(sum(chances.values()) <= 1 + 1e-12 for moves in chain.moves for chances in moves.values())
        assert connected_components(matrix, connection="strong")[0] == 1
        assert matrix @ chain.target == pytest.approx(chain.target, abs=1e-15)


def test_sequences_cover_the_states_with_neighbours_in_falling_order():
    chain = Chain(product(TARGETS), popularity(8, 0.8))
    assert sorted(itertools.chain(*chain.sequences)) == list(range(56))
    for before, after in itertools.chain(*map(itertools.pairwise, chain.sequences)):
        assert chain.target[before] >= chain.target[after]
        assert len(chain.states[before] - chain.states[after]) == 1


def test_the_swap_rule_is_the_refined_matrix():
    requests, weights = popularity(8, 0.8), fit_weights(TARGETS)
    chain = refined(states.product_form(weights, 3), requests)
    assert np.abs(swap_matrix(chain, requests, weights, 1) - chain.matrix().toarray()).max() < 1e-15
    assert np.abs(inclusion_probabilities(weights, 3) - TARGETS).max() < 1e-14


@pytest.mark.parametrize("candidates", [2, 3])
def test_more_candidates_keep_the_target_and_mix_faster(candidates):
    requests, weights = popularity(8, 0.8), fit_weights(TARGETS)
    chain = Chain(states.product_form(weights, 3), requests)
    one, more = (swap_matrix(chain, requests, weights, count) for count in (1, candidates))
    assert more @ chain.target == pytest.approx(chain.target, abs=1e-15)
    assert sorted(np.linalg.eigvals(more).real)[-2] < sorted(np.linalg.eigvals(one).real)[-2]


def test_simulated_frequencies_converge_to_the_target():
    random, requests = np.random.default_rng(0), popularity(5, 0.8)
    found = walk(refined(states.least_norm(EXAMPLE), requests), random.choice(5, 100_000, p=requests), random)
    assert [sum(key in state for state in found) / len(found) for key in range(5)] == pytest.approx(
        EXAMPLE, abs=0.015
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda: states.all_states(1_000_000, 500_000),
        lambda: states.least_norm(np.full(100, 0.2)),
        lambda: states.product_form(np.ones(30), 10),
        lambda: states.top_states(np.ones(30), 10, 10**6),
    ],
)
def test_too_many_states_are_refused(build):
    with pytest.raises(states.TooManyStatesError, match="more than 20,000 cache states"):
        build()


@pytest.mark.parametrize("targets", [[0.5, 0.7], [1.5, 0.5], [0.0, 0], [math.nan, 1]])
def test_impossible_targets_are_refused(targets):
    with pytest.raises(ValueError, match="whole number of slots"):
        states.block_placement(np.array(targets))


def test_a_chain_that_could_not_be_connected_is_refused():
    with pytest.raises(ValueError, match="one object at a time"):
        Chain(states.block_placement(np.full(4, 0.5)), popularity(4, 1))
    with pytest.raises(ValueError, match="object 1 is never requested"):
        Chain(states.block_placement(np.full(2, 0.5)), np.array([1.0, 0]))


def test_the_examples_set_claims_beside_results():
    findings = list(rerun("markov", PaperOptions(quick=True)))
    assert [finding.name.split(":")[0] for finding in findings] == [f"Example {n}" for n in (1, 2, 3, 4)]
    assert all(finding.plots and finding.claims for finding in findings)
    assert all(claim.holds for finding in findings[:3] for claim in finding.claims)
