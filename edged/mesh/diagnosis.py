"""Works out what is wrong with this node's place in the fleet, and tells the log, peers and purges."""

import logging
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple, get_args

from msgspec.structs import asdict, replace

from edged.mesh.api import Cause, Confirmation, HidingCause, Problem, Profile
from edged.mesh.core import MeshProtocol
from edged.mesh.link import Address, label
from edged.mesh.members import Members
from edged.mesh.settings import MeshSettings

logger = logging.getLogger(__name__)


class _Patience(NamedTuple):
    heartbeats: float = 2
    """How long a problem must last to be reported, since a fleet that starts or reloads has it briefly."""
    for_purges: bool = False
    """Whether the answer to a purge also leaves it out until then."""


_PATIENCE: dict[Cause, _Patience] = dict.fromkeys(get_args(Cause), _Patience()) | {
    "no-answer": _Patience(10),
    "no-peers": _Patience(10),
    "fewer-peers": _Patience(10, for_purges=True),  # Nodes count their peers at different moments.
    "mixed-policy": _Patience(5),
    "other-origins": _Patience(5),
}
_REMINDER = 600.0
_LOG_GAP = 10.0
_MOST_NAMED = 5
_CUT_OFF = "Purges and objects do not pass"


def find_problems(
    settings: MeshSettings, members: Members, own: Profile, transport_fault: str | None, now: float
) -> Iterator[Problem]:
    """The worst come first. A cause that explains the others stands alone."""
    if transport_fault is not None:
        yield Problem("transport-down", f"{transport_fault}. {_CUT_OFF} between this node and its peers.")
        return
    missing = list(_missing_nodes(settings, members))
    yield from missing
    caches = members.caches()
    described = {peer.name: peer.profile for peer in caches if peer.profile is not None}
    if not missing and not caches:
        yield Problem("no-peers", f"No other node is heard. It runs alone, or {_blocked(settings)}.")
    if settings.send_only:
        return
    if not missing and (wider := [name for name, its in described.items() if its.peers > len(caches)]):
        yield Problem(
            "fewer-peers",
            f"This node hears fewer nodes than {_names(wider)}. For some, {_blocked(settings)}.",
        )
    elif not missing and (
        worried := [name for name, its in described.items() if its.problem == "lost-peers"]
    ):
        yield Problem(
            "fewer-peers",
            f"A node that this one does not know of is missed by {_names(worried)}, whose log names it. "
            "A node that is cut off serves what was purged.",
        )
    if faults := [f"{peer.name} ({peer.stream_fault})" for peer in caches if now < peer.no_streams_until]:
        yield Problem(
            "no-streams",
            f"Large objects come from the origin, since this node cannot connect to {_names(faults)}. "
            "Set mesh_stream_address there, and let it through the firewall.",
        )
    if clashes := members.name_clashes():
        yield Problem("name-clash", f"Nodes share a name: {_names(clashes)}. Give each its own with --node.")
    if others := [f"{peer.name} ({peer.policy})" for peer in caches if peer.policy not in ("", own.policy)]:
        yield Problem(
            "mixed-policy",
            f"This node's policy is {own.policy}, unlike that of {_names(others)}. Objects and purges are "
            "shared, but nodes plan only with those on their own policy.",
        )
    if foreign := [name for name, its in described.items() if its.origins != own.origins]:
        yield Problem(
            "other-origins",
            f"This node's origins or key rules differ from those of {_names(foreign)}, so objects are not "
            "shared. Purges are: purge --all here empties them too. Give each site a mesh of its own.",
        )


def _missing_nodes(settings: MeshSettings, members: Members) -> Iterator[Problem]:
    if strangers := _strangers(members, "wrong-key"):
        whose = "Its mesh_key" if members.caches() else "No peer is heard, so perhaps this node's mesh_key"
        yield Problem(
            "wrong-key", f"Datagrams from {strangers} do not open. {whose} is wrong. {_CUT_OFF} between them."
        )
    if strangers := _strangers(members, "other-version"):
        yield Problem(
            "other-version",
            f"Datagrams from {strangers} are of another version of the protocol. {_CUT_OFF} between them.",
        )
    if strangers := _strangers(members, "one-way"):
        yield Problem(
            "one-way", f"This node hears {strangers}, which does not hear it. One way, {_blocked(settings)}."
        )
    if members.lost:
        yield Problem(
            "lost-peers",
            f"Nothing more is heard from {_names(members.lost)}, which did not say goodbye: a crash, or "
            f"{_blocked(settings)}. A node that is cut off serves what was purged.",
        )
    silent = [label(address) for address in members.unanswered()]
    causes = [
        f"Nothing is heard from {_names(silent)}: no node runs there, or {_blocked(settings)}."
        * bool(silent),
        f"The DNS gives no address of this node's family for {_names(members.unresolved)}."
        * bool(members.unresolved),
    ]
    if any(causes):
        yield Problem("no-answer", " ".join(filter(None, causes)))


def _strangers(members: Members, cause: Cause) -> str:
    found: list[Address] = [address for address, (why, _) in members.strangers.items() if why == cause]
    return _names([label(address) for address in found])


def _blocked(settings: MeshSettings) -> str:
    if (group := settings.group) is not None:
        return f"the multicast group {group.address}:{group.port} is blocked on {group.interface}"
    if settings.peer_list is not None:
        return "the mesh's UDP port is blocked, or the nodes' lists of peers differ"
    return "the nodes do not all reach the same Redis"


def _names(names: Collection[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(sorted(names)[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


class ProblemLog:
    """Keeps the problems that have lasted, and logs each as it begins, changes and ends."""

    def __init__(self, heartbeat: float) -> None:
        self.lasting: list[Problem] = []
        self._heartbeat = heartbeat
        self._since: dict[Cause, float] = {}
        self._logged: dict[Cause, tuple[str, float]] = {}

    def update(self, problems: list[Problem], now: float) -> None:
        self._since = {each.cause: self._since.get(each.cause, now) for each in problems}
        self.lasting = [
            each
            for each in problems
            if now - self._since[each.cause] >= _PATIENCE[each.cause].heartbeats * self._heartbeat
        ]
        for cause in self._logged.keys() - self._since.keys():
            del self._logged[cause]
            if "transport-down" not in self._since:
                logger.info("mesh: %s has ended", cause)
        for problem in self.lasting:
            text, when = self._logged.get(problem.cause, ("", float("-inf")))
            if now - when >= (_REMINDER if text == problem.text else _LOG_GAP):
                self._logged[problem.cause] = problem.text, now
                logger.warning("mesh: %s: %s", problem.cause, problem.text)


class MeshHealth:
    """What a node reports of its place in the fleet."""

    def __init__(self, core: MeshProtocol, transport_fault: Callable[[], str | None]) -> None:
        self._core = core
        self._transport_fault = transport_fault
        self._log = ProblemLog(core.settings.heartbeat)

    @property
    def problems(self) -> list[Problem]:
        """Those that have lasted some seconds, the worst first."""
        return self._log.lasting

    def status(self) -> dict[str, object]:
        lost, profile = sorted(self._core.members.lost), asdict(self._core.profile)
        return {"problems": self.problems, "lost_peers": lost, "profile": profile}

    def present_problems(self) -> list[Problem]:
        core, fault = self._core, self._transport_fault()
        return list(find_problems(core.settings, core.members, core.profile, fault, core.link.clock()))

    def review(self, profile: Profile) -> None:
        """Once a heartbeat: updates the problems, and adds the mesh's own fields to the cache's `profile`."""
        core = self._core
        core.profile = profile
        self._log.update(self.present_problems(), core.link.clock())
        core.profile = replace(
            profile,
            peers=len(core.members.caches()),
            problem=self.problems[0].cause if self.problems else "",
            shares_fetches=core.settings.shares_fetches,
        )

    def confirmation(self) -> Confirmation:
        members, unconfirmed = self._core.members, self._core.sync.unconfirmed()
        unnamed = sorted(map(label, [*members.strangers, *members.unanswered()]))
        problems = [each for each in self.present_problems() if not _PATIENCE[each.cause].for_purges]
        problems += [each for each in self.problems if _PATIENCE[each.cause].for_purges]
        return Confirmation(
            sorted({peer.name for peer in members.caches()} - unconfirmed),
            sorted(unconfirmed | members.lost.keys()) + unnamed,
            [each for each in problems if each.cause in get_args(HidingCause)],
        )
