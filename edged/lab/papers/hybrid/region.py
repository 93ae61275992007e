"""The evaluation of §V: train on 70 days of a region's requests, and count what the last 10 offload."""

from collections import OrderedDict
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from edged.lab.papers.hybrid.optimum import Radio
from policies.hybrid.placement import Floats, caching_probabilities
from policies.hybrid.predictor import Network

Scheme = Literal["P-Hybrid", "MLP", "E-Hybrid", "LRU"]
SCHEMES: tuple[Scheme, ...] = ("P-Hybrid", "MLP", "E-Hybrid", "LRU")
DAYS = 80
_TEST_DAYS, _WINDOW_DAYS = 10, 5
_POPULAR = 3
"""r_th."""
_SAMPLES = 20_000

Keys = NDArray[np.int64]


class Region:
    """Requests cut into 80 days of equal numbers of requests, and the predictions for the last 10."""

    def __init__(self, keys: Keys, epochs_a_day: int, seed: int) -> None:
        self._epochs = np.array_split(keys, DAYS * epochs_a_day)
        self._counts = [np.unique(epoch, return_counts=True) for epoch in self._epochs]
        self._window = _WINDOW_DAYS * epochs_a_day
        self._first_test = (DAYS - _TEST_DAYS) * epochs_a_day
        self._radio = Radio()
        self._seed = seed
        self._predicted, shares = self._predict_counts()
        self.new_shares = self._predict_shares(shares)
        """The predicted w^S of each test epoch."""

    @property
    def objects_an_epoch(self) -> float:
        return float(np.mean([len(keys) for keys, _ in self._counts]))

    def offloading(self, scheme: Scheme, slots: int, stations: int, fraction: float | None = None) -> float:
        """A request for a placed object succeeds by (5); a hit in its own station's LRU list by (6).

        E-Hybrid's lists change with every request, so other stations cannot know them, and all of its hits
        count by (6). A `fraction` is P-Hybrid's η, in place of the predicted one.
        """
        random = np.random.default_rng(self._seed)
        lists: list[OrderedDict[int, None]] = [OrderedDict() for _ in range(stations)]
        warming = np.concatenate(self._epochs[self._first_test - self._window : self._first_test])
        _serve(lists, slots, warming, random)
        offloaded = 0.0
        tests = self._epochs[self._first_test :]
        for requests, (known, counts), share in zip(tests, self._predicted, self.new_shares, strict=True):
            reactive = {"P-Hybrid": round((share if fraction is None else fraction) * slots), "MLP": 0}.get(
                scheme, slots
            )
            placed = slots if scheme == "E-Hybrid" else slots - reactive
            probabilities = caching_probabilities(counts, np.ones(len(counts)), placed, self._radio.reach)
            if scheme == "E-Hybrid":
                lists = [_drawn(known, probabilities, random.random()) for _ in lists]
            else:
                chances = _values_of(requests, known, probabilities)
                offloaded += self._radio.success(chances).sum()
                requests = requests[chances == 0]
            offloaded += self._radio.local_success * _serve(lists, reactive, requests, random)
        return float(offloaded / sum(map(len, tests)))

    def _history(self, epoch: int) -> tuple[Keys, Floats]:
        """The objects requested in the window before an epoch, and their counts in each epoch of it."""
        window = self._counts[epoch - self._window : epoch]
        known = np.unique(np.concatenate([keys for keys, _ in window]))
        table = np.zeros((len(known), len(window)))
        for column, (keys, counts) in enumerate(window):
            table[np.searchsorted(known, keys), column] = counts
        return known, table

    def _predict_counts(self) -> tuple[list[tuple[Keys, Floats]], list[float]]:
        """For the test epochs. Also returns the true w^S of every epoch that has a window."""
        random = np.random.default_rng(self._seed)
        inputs, outputs, shares = [], [], []
        for epoch in range(self._window, len(self._epochs)):
            known, table = self._history(epoch)
            keys, counts = self._counts[epoch]
            popular = counts >= _POPULAR
            shares.append(counts[popular & ~np.isin(keys, known)].sum() / max(counts[popular].sum(), 1))
            if epoch < self._first_test:
                # Like the paper, train mostly on popular objects, but choose them by their past alone.
                weights = np.minimum(table.sum(axis=1), 10) ** 2
                chosen = random.random(len(known)) < weights / weights.sum() * _SAMPLES / self._first_test
                inputs.append(table[chosen])
                outputs.append(_values_of(known[chosen], keys, counts.astype(np.float64)))
        tables, actual = np.concatenate(inputs), np.concatenate(outputs)
        average = tables.mean(axis=1)
        network = Network.fit(np.log1p(tables), actual / average, np.minimum(average, 2), penalty=3)
        histories = map(self._history, range(self._first_test, len(self._epochs)))
        return [
            (known, past.mean(axis=1) * network.predict(np.log1p(past))) for known, past in histories
        ], shares

    def _predict_shares(self, shares: list[float]) -> list[float]:
        rows = sliding_window_view(np.array(shares), self._window + 1)
        past, tests = rows[:, :-1], len(self._predicted)
        network = Network.fit(past[:-tests], rows[:-tests, -1], np.ones(len(rows) - tests), penalty=0.03)
        return [min(share, 1.0) for share in network.predict(past[-tests:]).tolist()]


def _values_of(wanted: Keys, keys: Keys, values: Floats) -> Floats:
    """The value of each wanted key, or 0. `keys` is sorted."""
    index = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[index] == wanted, values[index], 0)


def _drawn(keys: Keys, probabilities: Floats, offset: float) -> OrderedDict[int, None]:
    """A set with these caching probabilities, with the likeliest object as the most recently used."""
    order = np.argsort(probabilities, kind="stable")
    crossed = np.diff(np.floor(np.cumsum(probabilities[order]) + offset), prepend=0) > 0
    return OrderedDict.fromkeys(keys[order[crossed]].tolist())


def _serve(
    lists: list[OrderedDict[int, None]], slots: int, requests: Keys, random: np.random.Generator
) -> int:
    """Deal the requests to the stations' LRU lists at random, and count the hits."""
    hits = 0
    for key, station in zip(
        requests.tolist(), random.integers(len(lists), size=len(requests)).tolist(), strict=True
    ):
        held = lists[station]
        while len(held) > slots:
            held.popitem(last=False)
        hits += key in held
        held[key] = None
        held.move_to_end(key)
    return hits
