"""A policy that prefetches when a test says so."""

from policies import Action, Policy, Source

CUE_SIZE, WANTED_SIZE = 777, 1000


class Scripted(Policy):
    """Refuses clients' responses of WANTED_SIZE, and asks for them all, in turn, at each one of CUE_SIZE."""

    prefetches = True

    def __init__(self, host):
        super().__init__(host)
        self._wanted, self._asked = {}, 0

    def admit(self, item, now):
        if item.size == CUE_SIZE:
            for place, key in enumerate(self._wanted):
                self.host.set_timer(key, now - 1 + place / 1000)
            return False
        if item.size == WANTED_SIZE and item.source is Source.FETCHED:
            self._wanted[item.key] = None
            return False
        return True

    def victims(self, newcomer, now):
        return iter(self.host)

    def on_timer(self, key, now):
        self._asked += 1
        return Action.PREFETCH

    def explain(self, key, now):
        return {"wanted": key in self._wanted}

    def summary(self):
        return {"asked_total": self._asked}

    def save(self):
        yield list(self._wanted)

    def restore(self, part, version, now):
        self._wanted = dict.fromkeys(part)
