"""The hazard curve: from a key's features to its request rate in each of four spans ahead.

The log hazard is linear in the features and in a few rectified units, plus a term for the content type. It
starts as what suits web sites in general. It is fitted as a life table is, by the likelihood of a piecewise
constant hazard, in which a key that is still waiting counts as censored.

Plain loops compile to less than one call of numpy costs, and give the same bits on every processor.
"""

from array import array
from math import exp, sqrt
from typing import Final

from edged_compiled import Doubles, Int
from policies.hazard import prior
from policies.hazard.record import FEATURES, FIRST

SPANS: Final = 4
HORIZONS = array("d", [0.0, 0.4, 2.0, 10.0, 50.0])
"""Where each span starts and ends, in turnovers from now."""
MOST_TYPES: Final = 64

UNITS: Final = 8
_INPUTS: Final = FEATURES + UNITS
_OUTPUTS: Final = UNITS * FEATURES
"""Where the spans' weights start, after the units'."""
_WEIGHTS: Final = _OUTPUTS + SPANS * _INPUTS
# The parts of `Curve.state`, after the weights in training.
_AVERAGE: Final = _WEIGHTS
_MEAN: Final = 2 * _WEIGHTS
SQUARE: Final = 3 * _WEIGHTS
BY_TYPE: Final = 4 * _WEIGHTS

_BATCH: Final = 16
_RATE: Final = 0.005
_HASTY_RATE: Final = 0.02
_TYPE_RATE: Final = 0.01
_AVERAGED_STEPS: Final = 50.0
_STEEPEST: Final = 8.0
_MOST_EXPECTED: Final = 20.0
ENTRY_COST: Final = 0.1
"""Room is not used again the moment it is freed, so every stay counts as this many turnovers longer."""


class Curve:
    """Trained by Adam. Predictions use a moving average of the weights, which steadies the ranking."""

    def __init__(self) -> None:
        self.steps: Int = 0
        self.haste = 0.0
        """From 0 to 1: how far its weights are thought to be from the right ones. It lengthens the steps."""
        self.state = array("d", prior.WEIGHTS * 2 + [0.0] * (2 * _WEIGHTS + 2 * SPANS * MOST_TYPES))
        """The weights, their average, their gradient's moving mean and mean square, and the types' terms."""
        self.hazards = array("d", [0.0] * SPANS)
        """The latest prediction, in requests per turnover."""
        self._inputs = array("d", [0.0] * _INPUTS)
        self._errors = array("d", [0.0] * SPANS)
        self._gradient = array("d", [0.0] * _WEIGHTS)
        self._in_batch: Int = 0

    def predict(self, features: Doubles, content_type: Int) -> None:
        self._forward(_AVERAGE, features, 0, content_type)

    def learn(self, rows: Doubles, start: Int, content_type: Int, wait: float, requested: bool) -> None:
        """From a key with the features at `start`, which was watched for `wait` turnovers."""
        by_type: Int = self._forward(0, rows, start, content_type)
        state: Doubles = self.state
        inputs: Doubles = self._inputs
        hazards: Doubles = self.hazards
        errors: Doubles = self._errors
        gradient: Doubles = self._gradient
        horizons: Doubles = HORIZONS
        span: Int
        unit: Int
        place: Int
        error: float
        total = 0.0
        for span in range(SPANS):
            exposure: float = max(0.0, min(wait, horizons[span + 1]) - horizons[span])
            errors[span] = min(hazards[span] * exposure, _MOST_EXPECTED)
            if requested and horizons[span] < wait <= horizons[span + 1]:
                errors[span] -= 1
            total += errors[span]
        for span in range(SPANS):
            # Each span also learns from the errors of all, since the shortest sees few requests.
            errors[span] = error = errors[span] + total
            state[by_type + span] -= _TYPE_RATE * error
            row: Int = _OUTPUTS + span * _INPUTS
            for place in range(_INPUTS):
                gradient[row + place] += error * inputs[place]
        for unit in range(UNITS):
            if inputs[FEATURES + unit] > 0:
                error = 0.0
                for span in range(SPANS):
                    error += errors[span] * state[_OUTPUTS + span * _INPUTS + FEATURES + unit]
                for place in range(FEATURES):
                    gradient[unit * FEATURES + place] += error * inputs[place]
        self._in_batch += 1
        if self._in_batch == _BATCH:
            self._step()

    def _forward(self, weights: Int, rows: Doubles, start: Int, content_type: Int) -> Int:
        """Sets `hazards`, and returns where the type's terms are. Many sums at once keep a processor busy."""
        state: Doubles = self.state
        inputs: Doubles = self._inputs
        hazards: Doubles = self.hazards
        features: Doubles = rows
        place: Int
        at: Int
        value: float
        a = b = c = d = e = f = g = h = 0.0
        for place in range(FEATURES):
            at, value = weights + place, features[start + place]
            inputs[place] = value
            a += value * state[at]
            b += value * state[at + FEATURES]
            c += value * state[at + 2 * FEATURES]
            d += value * state[at + 3 * FEATURES]
            e += value * state[at + 4 * FEATURES]
            f += value * state[at + 5 * FEATURES]
            g += value * state[at + 6 * FEATURES]
            h += value * state[at + 7 * FEATURES]
        at = FEATURES
        inputs[at], inputs[at + 1] = _rectified(a), _rectified(b)
        inputs[at + 2], inputs[at + 3] = _rectified(c), _rectified(d)
        inputs[at + 4], inputs[at + 5] = _rectified(e), _rectified(f)
        inputs[at + 6], inputs[at + 7] = _rectified(g), _rectified(h)
        by_type: Int = BY_TYPE + SPANS * (2 * content_type + (1 if inputs[FIRST] else 0))
        a, b, c, d = state[by_type], state[by_type + 1], state[by_type + 2], state[by_type + 3]
        for place in range(_INPUTS):
            at, value = weights + _OUTPUTS + place, inputs[place]
            a += value * state[at]
            b += value * state[at + _INPUTS]
            c += value * state[at + 2 * _INPUTS]
            d += value * state[at + 3 * _INPUTS]
        hazards[0], hazards[1], hazards[2], hazards[3] = a, b, c, d
        for place in range(SPANS):
            hazards[place] = exp(max(-20.0, min(hazards[place], _STEEPEST)))
        return by_type

    def _step(self) -> None:
        state: Doubles = self.state
        gradient: Doubles = self._gradient
        self.steps += 1
        self._in_batch = 0
        steps: float = self.steps
        rate: float = _RATE + self.haste * (_HASTY_RATE - _RATE)
        unbiased: float = 1 / (1 - exp(-0.01 * min(steps, 1e4)))
        share: float = max(1 / _AVERAGED_STEPS, 4 / (steps + 4))
        place: Int
        for place in range(_WEIGHTS):
            # The least slope keeps an unused weight's moments from the slow, subnormal numbers.
            slope: float = gradient[place] * (1 / _BATCH) + 1e-30
            gradient[place] = 0.0
            state[_MEAN + place] += 0.1 * (slope - state[_MEAN + place])
            state[SQUARE + place] += 0.01 * (slope * slope - state[SQUARE + place])
            state[place] -= rate * state[_MEAN + place] / (sqrt(state[SQUARE + place] * unbiased) + 1e-3)
            state[_AVERAGE + place] += share * (state[place] - state[_AVERAGE + place])


def _rectified(value: float) -> float:
    """`max(0, value)`, without a branch that the processor would mispredict half of the time."""
    return 0.5 * (value + abs(value))


def hit_density(rates: Doubles) -> float:
    """The best ratio, over the horizons, of the chance of a request to the turnovers spent waiting for it.

    This is the Gittins index of keeping an object. It follows the present hazard where the curve falls, and
    looks past the silence where it rises.
    """
    hazards: Doubles = rates
    horizons: Doubles = HORIZONS
    best, waiting, held = 0.0, 1.0, ENTRY_COST
    span: Int
    last: Int = SPANS - 1
    for span in range(SPANS):
        while last >= span and hazards[last] <= best:
            last -= 1
        if last < span:
            break  # No later span could raise the ratio.
        chance: float = waiting * (1 - exp(-min(50.0, hazards[span] * (horizons[span + 1] - horizons[span]))))
        held += chance / hazards[span]
        waiting -= chance
        best = max(best, (1 - waiting) / held)
    return best


def chance_of_request(hazards: Doubles) -> tuple[float, float]:
    """The second horizon, and the chance of a request by then."""
    return HORIZONS[2], 1 - exp(-hazards[0] * HORIZONS[1] - hazards[1] * (HORIZONS[2] - HORIZONS[1]))
