"""Fresh, small hits that are not in the hot tier. They too need no task: Redis's answer writes them."""

from edged import clock
from edged.cache.engine import Engine
from edged.cache.hot import HotEntry
from edged.cache.index import IndexEntry
from edged.cache.record import resource_key
from edged.net.connection import ClientConnection
from edged.net.request import Head
from edged.proxy.quick import QuickHits
from policies import Item

_Waiting = tuple[ClientConnection, Head, bytes, float, Item, IndexEntry]


class RedisHits:
    quick: QuickHits

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._content = engine.content
        self._offset = clock.offset()

    def answer(self, connection: ClientConnection, head: Head, target: bytes, began: float) -> bool:
        engine, content = self._engine, self._content
        route = engine.router.find(head.site, target)
        if route is None or route.settings.bypass:
            return False
        url = head.site + route.rewrite(target)
        item = engine.find(resource_key(route.origin, url), url, head.selects)
        if item is None or began + self._offset >= item.fresh_until:
            return False
        if engine.hot.used and (hot := engine.hot.get(item.key)) is not None:
            return self.quick.write(connection, head, target, hot, began)
        entry: IndexEntry = item.value
        if entry.chunks or not content.link.up or item.key in content.writer.unwritten:
            return False
        connection.hold()
        content.reader.request(item.key, self._arrived, (connection, head, target, began, item, entry))
        return True

    def _arrived(self, value: bytes | None, waiting: _Waiting) -> None:
        connection, head, target, began, item, entry = waiting
        found = self._content.decode(item.key, entry.generation, value)
        if connection.transport.is_closing():
            return
        if found is not None and item.value is entry:
            hot = HotEntry(item, *found)
            if self.quick.write(connection, head, target, hot, began):
                if self._engine.hot.capacity:
                    self._engine.warm(hot)
                connection.release()
                return
        connection.begin(b"GET", target, True, head)
