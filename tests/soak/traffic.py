"""The soak's visitors, who check every response, and its editors, who change the site and purge."""

import contextlib
import json
import math
import threading
import time
import traceback
from collections import Counter
from random import Random

from tests.soak.verdicts import Visit, offence
from tests.soak.website import LANGUAGES, MIB, USERS
from tests.support import CutOff, wait_until

VISITORS, EDITORS = 6, 2
_VISITS_ON_A_CONNECTION = 20
_PIPELINED = 50
_VISITOR_PAUSE, _EDITOR_PAUSE = 0.01, 0.05
_EDITS = {"post": 30, "url": 30, "unannounced": 15, "tag": 4, "prefix": 4, "all": 0.2}
# A fetch that a fault doomed may fail just after it.
_AFTERMATH = 0.5


class Traffic:
    def __init__(self, website, node, seed):
        self.counts = Counter()
        self.offences = []
        self.during = "the start"
        self._website, self._node, self._seed = website, node, seed
        self._excused_until = 0.0
        self._lock, self._stop = threading.Lock(), threading.Event()

    @contextlib.contextmanager
    def flowing(self):
        self._stop.clear()
        roles = [self._visitor] * VISITORS + [self._editor] * EDITORS
        threads = [
            threading.Thread(target=self._run, args=(role, Random(f"{self._seed} {self.during} {number}")))
            for number, role in enumerate(roles)
        ]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            self._stop.set()
            for thread in threads:
                thread.join()
            # An offence explains more than the wait that it made time out.
            self.verify()

    @contextlib.contextmanager
    def excusing_failures(self):
        """Requests may fail meanwhile, as long as they visibly fail."""
        self._excused_until = math.inf
        yield
        self._excused_until = time.monotonic() + _AFTERMATH

    def advance(self, **more):
        """Waits until each of these counts has risen by so much."""
        goals = {name: self.counts[name] + count for name, count in more.items()}
        wait_until(lambda: self.offences or all(self.counts[n] >= goal for n, goal in goals.items()), more)
        self.verify()

    def verify(self):
        assert not self.offences, "\n".join(self.offences[:10])

    def visit_everything(self):
        """Checks what the cache holds, before new responses replace it."""
        random = Random(self._seed)
        documents = [document for document in self._website.documents.values() if document.size < 3 * MIB]
        with self._node.connect() as client:
            for first in range(0, len(documents), _PIPELINED):
                visits = [_plan_visit(d, random, plain=True) for d in documents[first : first + _PIPELINED]]
                for visit in visits:
                    visit.fields["Cache-Control"] = "only-if-cached"
                    client.ask(visit.document.path, visit.fields)
                for visit in visits:
                    self._check_response(client, time.monotonic(), visit)
        self.verify()

    def _count(self, *names):
        with self._lock:
            self.counts.update(names)

    def _run(self, role, random):
        while not self._stop.is_set():
            began = time.monotonic()
            try:
                role(random, began)
            except (OSError, CutOff) as error:
                self._failed(began, repr(error), hung=isinstance(error, TimeoutError))
                self._stop.wait(_EDITOR_PAUSE)
            except Exception:
                self.offences.append(traceback.format_exc())
                return

    def _failed(self, connected, what, hung=False):
        self._count("failures")
        if hung or connected > self._excused_until:
            self.offences.append(f"during {self.during}: a request failed needlessly: {what}")

    def _visitor(self, random, connected):
        with self._node.connect() as client:
            for _ in range(_VISITS_ON_A_CONNECTION):
                if self._stop.wait(_VISITOR_PAUSE):
                    return
                visit = _plan_visit(self._website.pick(random), random)
                client.ask(visit.document.path, visit.fields, visit.method)
                if not self._check_response(client, connected, visit, abandon=random.random() < 0.02):
                    return

    def _check_response(self, client, connected, visit, abandon=False):
        """Returns whether the connection can be used again."""
        document = visit.document
        response, pieces, whole = client.head(visit.method), [], False
        if abandon:
            self._count("abandoned")
            return False
        with contextlib.suppress(CutOff):
            pieces.extend(iter(client.piece, b""))
            whole = True
        response.body = b"".join(pieces)
        told = f"{visit.method} {document.path} {visit.fields} -> {response.status} {response.lines}"
        if response.cache_status.get("detail") == visit.fields.get("Cache-Control") == "only-if-cached":
            return True
        if response.status not in (200, 206, 304):
            self._failed(connected, told)
            return False
        if (wrong := offence(visit, response, whole)) is not None:
            self.offences.append(f"during {self.during}: {wrong}: {told}")
        # The rest of a version that the origin has replaced may be beyond reach.
        if not whole and int(response["X-Version"]) == document.version:
            self._failed(connected, f"cut after {len(response.body)} bytes: {told}")
        status = response.cache_status
        way = next((name for name in ("hit", "collapsed") if name in status), status.get("fwd"))
        self._count("visits", way, f"status {response.status}", *([] if whole else ["cut"]))
        return whole and response["Connection"] != "close"

    def _editor(self, random, began):
        self._stop.wait(_EDITOR_PAUSE)
        website = self._website
        (edit,), document = random.choices(list(_EDITS), list(_EDITS.values())), website.pick(random)
        if edit == "unannounced":
            website.change(document)
        elif edit == "post":
            response = self._node.get(document.path, method="POST", body=b"comment")
            if response.status != 204:
                self._failed(began, f"POST {document.path} -> {response.status} {response.lines}")
                return
            self._acknowledged({document: int(response["X-Version"])}, soft=False)
        else:
            self._purge(edit, document, random)
        self._count("edits", edit)

    def _purge(self, kind, chosen, random):
        site, soft = random.choice(("", "http://site.test")), random.random() < 0.3
        value, covers = {
            "url": (site + chosen.path, lambda document: document is chosen),
            "prefix": (site + chosen.path, lambda document: document.path.startswith(chosen.path)),
            "tag": (chosen.tag, lambda document: document.tag == chosen.tag),
            "all": (True, lambda document: True),
        }[kind]
        versions = {d: self._website.change(d) for d in filter(covers, self._website.documents.values())}
        asked = json.dumps({kind: value, "soft": soft}).encode()
        response = self._node.admin("/api/purge", {"Content-Type": "application/json"}, "POST", asked)
        assert response.status == 200, response
        self._acknowledged(versions, soft)

    def _acknowledged(self, versions, soft):
        with self._lock:
            self.counts["soft"] += soft
            for document, version in versions.items():
                document.stale_below = max(document.stale_below, version)
                if not soft:
                    document.purged_below = max(document.purged_below, version)


def _plan_visit(document, random, plain=False):
    user, method, span = random.choice(USERS), "GET", None
    fields = {"Accept-Language": random.choice(LANGUAGES), "Cookie": f"user={user}"}
    if document.kind.private:
        fields["X-Request"] = f"{user}-{random.getrandbits(32)}-{time.monotonic_ns()}"
    if document.kind.name == "api":
        fields["Authorization"] = f"Bearer {user}"
    chance = 1 if plain else random.random()
    if document.size and chance < (0.97 if document.kind.name == "video" else 0.05):
        first = random.randrange(document.size)
        span = range(first, min(document.size, first + random.choice((1, 5000, 300_000, 3 * MIB // 2))))
        fields["Range"] = f"bytes={span[0]}-{span[-1]}"
    elif chance < 0.10:
        fields["If-None-Match"] = document.etag(
            document.version - random.randrange(2), document.variant(fields)
        )
    elif chance < 0.12:
        method = "HEAD"
    elif chance < 0.13:
        fields["Cache-Control"] = "no-cache"
    return Visit(
        document, method, fields, span, time.monotonic(), document.purged_below, document.stale_below
    )
