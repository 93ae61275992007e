"""Small and chunked objects at the origin, and a daemon that can serve them only from Redis."""

from random import Random

from tests.support import reply, wait_until

FROM_REDIS = ("--hot-tier", "0", "--policy", "lru")


class Shelf:
    def __init__(self, origin, prefix, count=24):
        self.paths = [f"{prefix}/{number}" for number in range(count)]
        self._origin, self._bodies, self._random = origin, {}, Random(0)
        self.change(self.paths)

    def change(self, paths):
        for number, path in enumerate(paths):
            self._bodies[path] = self._random.randbytes(600_000 if number % 3 == 0 else 2000)
            self._origin.on(path, reply(self._bodies[path]))

    def hits(self, node, paths=None):
        """Fetches each path, checks that it has the origin's present body, and counts the hits."""
        responses = {path: node.get(path) for path in paths or self.paths}
        assert [path for path, response in responses.items() if response.body != self._bodies[path]] == []
        return sum(response.hit for response in responses.values())

    def stock(self, node):
        """A starved test process can look like an outage, and then it takes another round."""

        def all_hit():
            node.wait_until_stored()
            return self.hits(node) == len(self.paths)

        wait_until(all_hit, "every object to be a hit")
        node.wait_until_stored()
