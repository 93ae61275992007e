"""The two predictions of §IV: each object's requests in the next epoch, and the share for new content."""

from typing import Annotated

import msgspec
import numpy as np

from policies.hybrid import history
from policies.hybrid.history import SPANS, Keys, Rows
from policies.hybrid.placement import Floats
from policies.hybrid.predictor import Predictor
from policies.hybrid.split import FRACTIONS

WINDOW = 5
"""The observation window T_o, in epochs."""
POPULAR = 2
"""The requests in an epoch from which an object counts toward the share of new content, r_th."""
_AVERAGED = 3
"""Which of the fading counts is the moving average."""
_YOUNG = 0.5
"""An object first requested within this many epochs is still new: it has no trend to predict from."""
_SHORTEST_TRAINING_EPOCH = 0.25
"""An epoch that was cut shorter than this is too noisy to learn from."""
_FLOOR = 0.01
_SAMPLES = 8192
_SHARE_SAMPLES = 256
_FIRST_TRAINING, _LONGEST_UNTRAINED = 4096, 16_384
"""In requests. Training is rarer than planning, as the shape of popularity changes slowly."""

Fraction = Annotated[float, msgspec.Meta(ge=0, le=1)]
_PER_FRACTION = msgspec.Meta(min_length=len(FRACTIONS), max_length=len(FRACTIONS))


class Forecast(msgspec.Struct):
    """All that is learned apart from the table of objects."""

    counts: Predictor = msgspec.field(default_factory=Predictor)
    share: Predictor = msgspec.field(default_factory=Predictor)
    shares: Annotated[list[Fraction], msgspec.Meta(max_length=WINDOW)] = []
    """w^S in the last few epochs, oldest first."""
    total: Annotated[float, msgspec.Meta(gt=0, le=1e18)] = 1.0
    """The moving average's count, summed over all objects."""
    split_hits: Annotated[list[float], _PER_FRACTION] = msgspec.field(
        default_factory=lambda: [0.0] * len(FRACTIONS)
    )
    """The hits that each of `split.FRACTIONS` would have had lately."""
    epochs: int = 0
    requests: int = 0
    train_at: int = _FIRST_TRAINING

    @classmethod
    def decode(cls, packed: bytes) -> "Forecast":
        forecast = msgspec.msgpack.decode(packed, type=cls)
        forecast.counts.check(history.FEATURES)
        forecast.share.check(WINDOW)
        return forecast

    def observe(self, rows: Rows, index: Keys, epoch: int) -> None:
        """Score the last predictions against requests for these rows, learn, and update the table."""
        actual = np.bincount(index, minlength=len(rows)).astype(np.float64)
        epochs = len(index) / epoch
        if self.epochs and epochs >= _SHORTEST_TRAINING_EPOCH:
            self._learn_counts(rows, actual, epochs, epoch)
            self._learn_share(rows, actual)
        gained = history.record(rows, index, epochs)
        self.total = float(self.total * np.exp(-epochs / SPANS[_AVERAGED]) + gained[_AVERAGED])
        self.epochs += 1
        self.requests += len(index)

    def train(self) -> None:
        """Retrain both networks if it is time: often at first, and then at a steady pace."""
        if self.requests >= self.train_at and self.counts.train(history.FEATURES, 1024, penalty=10):
            self.share.train(WINDOW, 4 * WINDOW, penalty=0.3)
            self.train_at = self.requests + min(self.requests, _LONGEST_UNTRAINED)

    def predict(self, rows: Rows, epoch: int) -> None:
        """Write each object's expected requests into the table."""
        average = self._average(rows, epoch)
        rows["corrected"] = self.counts.corrected(history.features(rows), average)
        rows["predicted"] = rows["corrected"] if self.counts.trusted else average - _FLOOR * 0.999

    def new_share(self) -> float:
        """The predicted w^S."""
        if len(self.shares) < WINDOW:
            return sum(self.shares) / len(self.shares) if self.shares else 1.0
        features, average = self._share_inputs()
        predicted = self.share.corrected(features, average) if self.share.trusted else average
        return float(np.clip(predicted[0] - _FLOOR, 0, 1))

    def _average(self, rows: Rows, epoch: int) -> Floats:
        return rows["counts"][:, _AVERAGED].astype(np.float64) * (epoch / self.total) + _FLOOR

    def _learn_counts(self, rows: Rows, actual: Floats, epochs: float, epoch: int) -> None:
        known = np.flatnonzero(rows["corrected"] > 0)
        average, actual = self._average(rows, epoch)[known], actual[known] / epochs
        self.counts.score(rows["corrected"][known].astype(np.float64), average, actual, float(actual.sum()))
        # Most objects are cold, and say little about where the cache should draw its line.
        chance = np.minimum(np.maximum(average, rows["corrected"][known]), 1)
        wanted = np.clip(epoch / 2, 256, _SAMPLES / 4)
        chosen = np.random.default_rng(self.epochs).random(len(known)) * chance.sum() < wanted * chance
        features = history.features(rows.take(known[chosen]))
        self.counts.remember(features, average[chosen], actual[chosen], _SAMPLES)

    def _learn_share(self, rows: Rows, actual: Floats) -> None:
        popular = actual >= POPULAR
        if not popular.any():
            return
        new = (rows["idle"] > WINDOW) | (rows["age"] < _YOUNG)
        share = np.array([actual[popular & new].sum() / actual[popular].sum()])
        if len(self.shares) == WINDOW:
            features, average = self._share_inputs()
            self.share.score(self.share.corrected(features, average), average, share + _FLOOR, 1)
            self.share.remember(features, average, share + _FLOOR, _SHARE_SAMPLES)
        self.shares = [*self.shares, float(share[0])][-WINDOW:]

    def _share_inputs(self) -> tuple[Floats, Floats]:
        shares = np.array([self.shares]) + _FLOOR
        return np.log(shares), shares.mean(axis=1)
