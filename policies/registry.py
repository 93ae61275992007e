"""Policy names to classes. Other packages add theirs through the `edged.policies` entry point group."""

import functools
import inspect
import typing
from collections.abc import Iterable, Mapping
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import msgspec

from policies.cache import PolicyFactory
from policies.policy import Policy

GROUP = "edged.policies"
DEFAULT = "hazard"

_BUILT_IN = {
    "lru": "policies.classic.lru:Lru",
    "s3fifo": "policies.classic.s3fifo:S3Fifo",
    "lfu": "policies.classic.ranked:Lfu",
    "gdsf": "policies.classic.ranked:Gdsf",
    "overhear-time": "policies.overhearing.policy:OverhearTime",
    "overhear-event": "policies.overhearing.policy:OverhearEvent",
    "overhear-hetero": "policies.overhearing.policy:OverhearHetero",
    "fresh-split": "policies.freshness.policy:FreshSplit",
    "fresh-timer": "policies.freshness.timer:FreshTimer",
    "hybrid": "policies.hybrid.policy:Hybrid",
    "proactive": "policies.hybrid.policy:Proactive",
    "e-hybrid": "policies.hybrid.policy:EHybrid",
    "markov": "policies.markov.policy:Markov",
    "hazard": "policies.hazard.policy:Hazard",
}


class PolicyError(ValueError):
    """An unknown policy, or an option that it does not take."""


def _entry_points() -> dict[str, EntryPoint]:
    points = {name: EntryPoint(name, path, GROUP) for name, path in _BUILT_IN.items()}
    for point in entry_points(group=GROUP):
        points.setdefault(point.name, point)
    return points


def names() -> list[str]:
    return list(_entry_points())


def load(name: str) -> type[Policy]:
    # Searching the installed packages takes milliseconds, and a reload loads six policies in one turn.
    points = {name: EntryPoint(name, _BUILT_IN[name], GROUP)} if name in _BUILT_IN else _entry_points()
    if name not in points:
        raise PolicyError(f"unknown policy {name!r}; choose from {', '.join(points)}")
    try:
        loaded = points[name].load()
    except (ImportError, AttributeError) as error:
        raise PolicyError(f"policy {name!r} cannot be loaded: {error}") from error
    if not (isinstance(loaded, type) and issubclass(loaded, Policy)):
        raise PolicyError(f"policy {name!r} is not a subclass of policies.Policy")
    return loaded


def option_types(policy: type[Policy]) -> dict[str, Any]:
    """The constructor's arguments after the host, with their annotations."""
    hints = typing.get_type_hints(policy.__init__, include_extras=True)
    parameters = list(inspect.signature(policy).parameters.values())[1:]
    variadic = (inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL)
    return {p.name: hints.get(p.name, Any) for p in parameters if p.kind not in variadic}


def factories(chosen: Iterable[str], options: Mapping[str, object]) -> dict[str, PolicyFactory]:
    """Bind each policy to the options that it takes. An option that none of them takes is an error."""
    classes = {name: load(name) for name in chosen}
    types = {name: option_types(policy) for name, policy in classes.items()}
    bound: dict[str, dict[str, Any]] = {name: {} for name in classes}
    for spelling, value in options.items():
        option = spelling.replace("-", "_")
        takers = [name for name in classes if option in types[name]]
        if not takers:
            known = ", ".join(sorted({known for each in types.values() for known in each})) or "none"
            raise PolicyError(f"unknown option {spelling!r} for {', '.join(classes)}; options: {known}")
        for name in takers:
            try:
                bound[name][option] = msgspec.convert(value, types[name][option], strict=False)
            except (msgspec.ValidationError, TypeError) as error:
                raise PolicyError(f"option {spelling}={value!r} of {name}: {error}") from error
    return {name: functools.partial(policy, **bound[name]) for name, policy in classes.items()}


def factory(name: str, options: Mapping[str, object] | None = None) -> PolicyFactory:
    return factories([name], options or {})[name]
