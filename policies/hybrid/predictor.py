"""A small neural network that corrects a moving average, and is used only while it does better.

scikit-learn trains it. The weights are then kept as plain numbers, so predicting needs only numpy.
"""

import contextlib
import warnings
from typing import Self

import msgspec
import numpy as np

from policies.hybrid.placement import Floats

_HIDDEN = 16
_ERROR_MEMORY = 0.8
"""The weight that an epoch's error keeps for each later epoch."""


class Network(msgspec.Struct):
    """One hidden layer of rectifiers, and an exponential output where the paper has softplus."""

    weights: list[list[float]]
    biases: list[float]
    output_weights: list[float]
    output_bias: float

    @classmethod
    def fit(cls, features: Floats, targets: Floats, weights: Floats, penalty: float) -> Self:
        """Minimise the Poisson loss. The same samples give the same network."""
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.neural_network import MLPRegressor
        from threadpoolctl import threadpool_limits

        centre, spread = features.mean(axis=0), np.maximum(features.std(axis=0), 0.5)
        model = MLPRegressor(
            loss="poisson",
            hidden_layer_sizes=(_HIDDEN,),
            solver="lbfgs",
            alpha=penalty,
            max_iter=40,
            random_state=0,
        )
        # Few iterations are the early stopping. One thread leaves the other cores to the proxy.
        with warnings.catch_warnings(), np.errstate(all="ignore"), threadpool_limits(1):
            warnings.simplefilter("ignore", ConvergenceWarning)
            model.fit((features - centre) / spread, targets, sample_weight=weights)
        first = model.coefs_[0] / spread[:, None]
        return cls(
            first.tolist(),
            (model.intercepts_[0] - centre @ first).tolist(),
            model.coefs_[1][:, 0].tolist(),
            float(model.intercepts_[1][0]),
        )

    def predict(self, features: Floats) -> Floats:
        hidden = np.maximum(features @ np.array(self.weights) + self.biases, 0)
        output: Floats = np.exp(np.clip(hidden @ np.array(self.output_weights) + self.output_bias, -20, 20))
        return output


def deviance(actual: Floats, predicted: Floats) -> float:
    """The Poisson deviance: 0 for a perfect prediction, and fair to small and large counts alike."""
    return float(2 * (actual * np.log(np.maximum(actual, 1e-30) / predicted) - actual + predicted).sum())


class Predictor(msgspec.Struct):
    """Recent samples, the network trained on them, and its record on epochs it had not been trained on."""

    samples: bytes = b""
    """Rows of float32: the features, the moving average, and what then happened."""
    network: Network | None = None
    error: float = 0.0
    average_error: float = 0.0
    scored: float = 0.0
    """What the two errors are sums over."""

    @property
    def trusted(self) -> bool:
        return self.network is not None and self.error < self.average_error

    def corrected(self, features: Floats, average: Floats) -> Floats:
        """The network's prediction, trusted or not. The moving average, if there is no network yet."""
        return average if self.network is None else average * self.network.predict(features)

    def score(self, corrected: Floats, average: Floats, actual: Floats, weight: float) -> None:
        self.error = _ERROR_MEMORY * self.error + deviance(actual, corrected)
        self.average_error = _ERROR_MEMORY * self.average_error + deviance(actual, average)
        self.scored = _ERROR_MEMORY * self.scored + weight

    def remember(self, features: Floats, average: Floats, actual: Floats, most: int) -> None:
        rows = np.column_stack([features, average, actual]).astype("<f4")
        self.samples = (self.samples + rows.tobytes())[-most * rows.shape[1] * 4 :]

    def train(self, inputs: int, least: int, penalty: float) -> bool:
        """Fit a new network, if there are `least` samples."""
        rows = np.frombuffer(self.samples, "<f4").reshape(-1, inputs + 2).astype(np.float64)
        if len(rows) < least:
            return False
        average, actual = rows[:, -2], rows[:, -1]
        # Weighting by the average makes this the Poisson loss of the counts themselves. The cap stops
        # a few objects, which are cached in any case, from deciding the fit.
        with contextlib.suppress(ValueError):  # The fit diverged: keep the last network.
            self.network = Network.fit(rows[:, :-2], actual / average, np.minimum(average, 2), penalty)
        return True

    def check(self, inputs: int) -> None:
        """Raises ValueError if this was read from a damaged store, and could not be used."""
        rows = np.frombuffer(self.samples, "<f4").reshape(-1, inputs + 2)
        probe = self.corrected(np.zeros((1, inputs)), np.ones(1))
        if not np.isfinite([rows.sum(), *probe, self.error, self.average_error, self.scored]).all():
            raise ValueError("a saved predictor holds a number that is not finite")
