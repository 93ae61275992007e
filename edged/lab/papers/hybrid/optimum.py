"""The paper's model with known parameters (§III): problem P1, its rounding, and the closed form.

Defaults are those of Table 2. Objects have size 1, and time is in days.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import integrate, optimize

from edged.lab.replay import workloads
from policies.hybrid.placement import Floats, caching_probabilities


@dataclass(frozen=True)
class Radio:
    """Base stations placed at random, under Rayleigh fading."""

    threshold_db: float = -10
    """γ_0, the ratio of signal to interference that a download needs."""
    path_loss: float = 3.7
    """α, above 2."""

    @cached_property
    def total_interference(self) -> float:
        """ε_0."""
        angle = 2 * math.pi / self.path_loss
        return angle / math.sin(angle)

    @cached_property
    def near_interference(self) -> float:
        """ε_1. The integral ends at γ_0^(-2/α), where the paper prints γ_0."""
        return float(integrate.quad(lambda u: 1 / (1 + u ** (self.path_loss / 2)), 0, 1 / self._scale)[0])

    @property
    def local_success(self) -> float:
        """P(SIR > γ_0) at the nearest station."""
        return 1 / (1 + self._scale * (self.total_interference - self.near_interference))

    @property
    def reach(self) -> float:
        """The radio's one effect on (12b); see `caching_probabilities`."""
        return 1 / (self.local_success * self._scale * self.total_interference)

    def success(self, probabilities: Floats) -> Floats:
        """The chance of a download from the nearest station that caches the object, as in (5)."""
        return self.local_success * self.reach * probabilities / (1 + (self.reach - 1) * probabilities)

    @property
    def _scale(self) -> float:
        return float(10 ** (self.threshold_db / 10 * 2 / self.path_loss))


@dataclass(frozen=True)
class TrafficMix:
    """A steady catalogue (IRM) beside content that is born and dies (SNM), both with the same skew."""

    steady_rate: float = 1500
    """ρ_0."""
    steady_objects: int = 5000
    """N_f^I."""
    birth_rate: float = 1000
    """λ."""
    mean_volume: float = 3
    """E[V_m], the requests for a new object over its life."""
    lifespan: float = 5
    """T."""
    shape: float = 1.5
    """β, of the Pareto volumes; above 1. The Zipf exponent δ is 1/β."""

    @property
    def new_share(self) -> float:
        """w^S of (4), which is also the heuristic's η."""
        new_rate = self.birth_rate * self.mean_volume
        return new_rate / (new_rate + self.steady_rate)

    @cached_property
    def popularity(self) -> Floats:
        """q_f."""
        return workloads.popularity(self.steady_objects, 1 / self.shape)

    def lru_hit_ratio(self, slots: float) -> float:
        """p_h^S of Proposition 1, for the rectangular profile."""
        least = slots / (self.birth_rate * self.lifespan) * (self.shape - 1) / self.shape

        def hit(x: float) -> float:
            # The volume behind a random request is Pareto with shape β - 1; x is its logarithm.
            return -math.expm1(-least * math.exp(min(x, 500))) * math.exp((1 - self.shape) * x)

        return float((self.shape - 1) * integrate.quad(hit, 0, math.inf)[0])


class Allocation(NamedTuple):
    reactive_fraction: float
    """η."""
    probabilities: Floats
    """c_f."""
    offloading: float
    """The successful offloading ratio (10)."""


def allocate(traffic: TrafficMix, radio: Radio, slots: int, reactive_fraction: float) -> Allocation:
    """The best c_f for a given η, by (12b)."""
    popularity, share = traffic.popularity, traffic.new_share
    budget = (1 - reactive_fraction) * slots
    probabilities = caching_probabilities(popularity, np.ones(len(popularity)), budget, radio.reach)
    reactive = radio.local_success * traffic.lru_hit_ratio(reactive_fraction * slots)
    proactive = float(popularity @ radio.success(probabilities))
    return Allocation(reactive_fraction, probabilities, share * reactive + (1 - share) * proactive)


def optimum(traffic: TrafficMix, radio: Radio, slots: int) -> Allocation:
    """The solution of P1. With c_f from (12b), the objective is concave in η."""
    found = optimize.minimize_scalar(
        lambda fraction: -allocate(traffic, radio, slots, fraction).offloading,
        bounds=(0, 1),
        method="bounded",
        options={"xatol": 1e-6},
    )
    return _best(traffic, radio, slots, float(found.x), 0, 1)


def rounded(traffic: TrafficMix, radio: Radio, slots: int) -> Allocation:
    """The better of the two whole numbers of reactive slots beside the optimum (§III-B)."""
    reactive = optimum(traffic, radio, slots).reactive_fraction * slots
    return _best(traffic, radio, slots, math.floor(reactive) / slots, math.ceil(reactive) / slots)


def heuristic(traffic: TrafficMix, radio: Radio, slots: int) -> Allocation:
    """η = w^S (§III-D)."""
    return allocate(traffic, radio, slots, traffic.new_share)


def closed_form(traffic: TrafficMix, slots: int) -> float:
    """η* by Proposition 2, for a small cache and a high threshold. Derived from (C.3) and (C.4)."""
    shape, objects = traffic.shape, traffic.steady_objects
    volume_ratio = traffic.mean_volume / (traffic.steady_rate * traffic.lifespan)
    if shape == 2:
        raise ValueError("Proposition 2 has no form for a Pareto shape of exactly 2")
    if shape > 2:
        proactive = ((shape - 2) / (shape - 1) / volume_ratio) ** shape * objects ** (1 - shape)
        return max(1 - float(proactive) / slots, 0)
    # η^(β(2-β)) / (1 - η) = (A_β E[V] / ρ_0 T)^β (N_f^I)^(β-1) (λT)^(β(2-β)) N_c^((β-1)²)
    power = shape * (2 - shape)
    constant = shape * ((shape - 1) / shape) ** (shape - 1) * math.gamma(2 - shape)
    level = (constant * volume_ratio) ** shape * objects ** (shape - 1)
    level *= (traffic.birth_rate * traffic.lifespan) ** power * slots ** (1 - power)
    return float(optimize.brentq(lambda fraction: fraction**power - level * (1 - fraction), 0, 1))


def _best(traffic: TrafficMix, radio: Radio, slots: int, *fractions: float) -> Allocation:
    return max(
        (allocate(traffic, radio, slots, each) for each in fractions), key=lambda each: each.offloading
    )
