"""The hazard curve: from a key's features to its request rate in each of three spans ahead.

The log hazard is a small neural network that starts as `PRIOR`. It is fitted as a life table is, by the
likelihood of a piecewise constant hazard, in which a key that is still waiting counts as censored.
"""

import math

import numpy as np
from numpy.typing import NDArray

from policies.hazard.record import FEATURES, PRIOR, Floats

HORIZONS = (1.0, 4.0, 32.0)
"""Where each span ends, in turnovers from now."""
_ENDS = np.array(HORIZONS, np.float32)[:, None]
_STARTS = np.array((0.0, *HORIZONS[:-1]), np.float32)[:, None]
_WIDTHS = _ENDS - _STARTS
_SO_FAR = np.tri(len(HORIZONS), dtype=np.float32)
_BEFORE = -np.tri(len(HORIZONS), k=-1, dtype=np.float32)

_UNITS, _SPANS = 20, len(HORIZONS)
_FIRST_LAYER = FEATURES * _UNITS
_FLOORS = np.array([-np.inf] * (1 + _SPANS) + [0] * (_UNITS - 1 - _SPANS), np.float32)[:, None]
"""The first units are linear: one that the spans share, and one for each. The rest are rectified."""
_POOLING = (np.eye(_SPANS) + 1).astype(np.float32)
"""Each span also learns from the errors of all, since the shortest sees few requests."""
_FIRST_RATE = 0.02
_LAST_RATE = 0.006
_AVERAGED_STEPS = 50
_STEEPEST = 8.0


class Curve:
    """Trained by Adam. Predictions use a moving average of the weights, which steadies the ranking."""

    def __init__(self, random: np.random.Generator) -> None:
        self.steps = 0
        self.state: Floats = np.zeros((4, _FIRST_LAYER + _UNITS * _SPANS), np.float32)
        """The weights, their moving average, and the moving mean and mean square of their gradient."""
        self._trained = _layers(self.state[0])
        self._averaged = _layers(self.state[1])
        first, second = self._trained
        first[0] = PRIOR
        first[1 + _SPANS :] = random.normal(0, 0.3, (_UNITS - 1 - _SPANS, FEATURES))
        second[:, 0] = 1
        second[:, 1 : 1 + _SPANS] = np.eye(_SPANS)
        self.state[1] = self.state[0]

    def hazards(self, features: Floats) -> Floats:
        """In requests per turnover: a row for each span, and a column for each column of features."""
        return _forward(self._averaged, features)[1]

    def learn(self, features: Floats, waits: Floats, requested: NDArray[np.bool_]) -> None:
        """One step. Each key was watched for `waits` turnovers, until it was `requested` or until now."""
        weights, average, mean, square = self.state
        hidden, hazards = _forward(self._trained, features)
        into_span = waits - _STARTS
        exposure = np.minimum(np.maximum(into_span, 0), _WIDTHS)
        events = (into_span == exposure) & (exposure > 0) & requested
        errors = (_POOLING / len(waits)).dot(hazards * exposure - events)
        hidden_errors = self._trained[1].T.dot(errors) * (hidden > _FLOORS)
        gradient = np.concatenate((hidden_errors.dot(features.T), errors.dot(hidden.T)), axis=None)

        self.steps += 1
        mean += 0.1 * (gradient - mean)
        square += 0.01 * (gradient * gradient - square)
        rate = max(_LAST_RATE, _FIRST_RATE / math.sqrt(1 + self.steps / 300))
        weights -= rate * mean / (np.sqrt(square / (1 - 0.99**self.steps)) + 1e-3)
        average += max(1 / _AVERAGED_STEPS, 4 / (self.steps + 4)) * (weights - average)


def hit_density(hazards: Floats) -> Floats:
    """The best ratio, over the horizons, of the chance of a request to the turnovers spent waiting for it.

    This is the Gittins index of keeping an object. It is the present hazard where the curve falls, and
    looks past the silence where it rises.
    """
    expected = hazards * _WIDTHS
    chances = np.exp(_BEFORE.dot(expected)) * np.expm1(-expected)
    best: Floats = np.maximum.reduce(_SO_FAR.dot(chances) / _SO_FAR.dot(chances / hazards))
    return best


def chance_of_request(hazards: Floats) -> tuple[float, float]:
    """For one key: the middle horizon, and the chance of a request by then."""
    return HORIZONS[1], -math.expm1(-float((hazards * _WIDTHS)[:2].sum()))


def _forward(layers: tuple[Floats, Floats], features: Floats) -> tuple[Floats, Floats]:
    hidden = np.maximum(layers[0].dot(features), _FLOORS)
    return hidden, np.exp(np.minimum(layers[1].dot(hidden), _STEEPEST)) + 1e-12


def _layers(weights: Floats) -> tuple[Floats, Floats]:
    return weights[:_FIRST_LAYER].reshape(_UNITS, FEATURES), weights[_FIRST_LAYER:].reshape(_SPANS, _UNITS)
