"""Imports its own subclass and its user for typing only, which makes two cycles."""

from __future__ import annotations

import asyncio
import contextlib
import math
import struct
import time
from collections.abc import Iterator
from math import log
from typing import TYPE_CHECKING, Any, ClassVar, Final

from edged_compiled import COMPILED, Int, Pointer

if TYPE_CHECKING:
    from sample.canvas import Canvas, Square

WIDTH: Final = 4
AREA: Final = WIDTH * WIDTH - 1
HALF: Final = 1 / 2
TABLE: bytes = bytes(
    range(10),
)
PAIR: Final = struct.Struct("fxd3x")
NAMES: dict[str, int] = {"one": 1}
_calls: Int = 0
total: float = 0.0


class Shape:
    """A base."""

    __slots__ = (
        "__weakref__",
        "bytes",
        "canvas",
        "count",
        "label",
        "limit",
        "seen",
        "side",
        "square",
        "tag",
        "visible",
    )
    sides: ClassVar[int] = 0
    square: Square | None

    def __init__(self, side: float, label: str = "") -> None:
        self.side, self.label = side, label
        self.visible = self.seen = False
        self.canvas: Canvas | None = None
        self.count: Int = 0
        self.bytes = b""
        self.tag: bytes | None = None
        self.limit = math.inf
        self.square = None

    def area(self, scale: float = 1.0, extra: float = 0.0) -> float:
        return self.side * scale + extra

    def name(self) -> str:
        return self.label

    def parts(self) -> list[float]:
        return [self.side]

    def canvas_size(self) -> Int:
        return self.canvas.size + self.canvas.grow(0)

    def attach(self, canvas: Canvas | None) -> None:
        self.canvas = canvas

    def fail(self) -> bool:
        raise KeyError("from C")

    @property
    def double(self) -> float:
        return self.side * 2

    @double.setter
    def double(self, value: float) -> None:
        self.side = value * HALF

    @classmethod
    def unit(cls) -> Shape:
        return cls(1.0)

    @staticmethod
    def of(side: float) -> Shape:
        return Shape(side)

    @contextlib.contextmanager
    def shown(self) -> Iterator[None]:
        self.visible = True
        yield
        self.visible = False

    def __len__(self) -> int:
        return self.count

    def __contains__(self, side: float) -> bool:
        return side == self.side

    def __await__(self):
        return self.later(2).__await__()

    async def later(self, times: Int) -> float:
        side: float = self.side
        await asyncio.sleep(0)
        return side * times


def count_byte(data: bytes, wanted: Int = 10, start: Int = 0) -> Int:
    global _calls, total
    _calls += 1
    total += 1
    p: Pointer = data
    found: Int = 0
    i: Int
    for i in range(start, len(data)):
        if p[i] == wanted:
            found += 1
    return found


def later_lines(data: bytes) -> Int:
    return count_byte(data, start=2) + count_byte(*[data])


def byte_at(data: bytes, index: Int) -> Int:
    return data[index]


def past_the_end(data: bytes) -> Int:
    p: Pointer = data
    return p[len(data) + 8]


def shadowed(WIDTH: int) -> tuple[int, int, bool, int]:
    return WIDTH, AREA, COMPILED, TABLE[3]


def swapped(pair: object) -> bytes:
    first, second = PAIR.unpack(pair)
    return PAIR.pack(second, first)


def size_of(thing: object) -> object:
    return thing.size


def ones_in(thing: Any) -> object:
    return thing.count(1)


def clocks() -> tuple[float, float]:
    return time.monotonic(), time.time()


def logarithm(x: float) -> float:
    return log(x)


def formatted(pattern: object, values: object) -> object:
    return pattern % values
