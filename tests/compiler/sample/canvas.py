"""Uses the other module's classes, functions and constants."""

import asyncio
from dataclasses import dataclass, field
from enum import StrEnum
from typing import ClassVar, NamedTuple

import msgspec

from edged_compiled import Int
from sample import Shape, shapes
from sample.shapes import NAMES, WIDTH, count_byte

ONE = NAMES["one"]


class Square(Shape):
    def __init__(self, side: float) -> None:
        super().__init__(side, Colour.RED)
        self.corners = 4

    def area(self, scale: float = 1.0, extra: float = 0.0) -> float:
        return super().area(scale, extra) * self.side

    def name(self) -> str:
        return super().name()

    def parts(self) -> list[float]:
        return list(part * 2 for part in super().parts())  # noqa: C400 (a closure, so that C cannot call it)


class Canvas:
    def __init__(self) -> None:
        self.size: Int = WIDTH
        self.first = Shape(1.0)
        self.shapes: list[Shape] = []

    def grow(self, by: Int) -> Int:
        self.size += by
        return self.size

    def areas(self, shape: Shape) -> tuple[float, float, list[float]]:
        return shape.area(), shape.area(extra=1.0), shape.parts()

    def side_of(self, shape: Shape) -> float:
        held: Shape | None = None
        if isinstance(shape, Shape) or shape is None:
            held = shape
        return held.side

    def lines(self, data: bytes) -> tuple[int, int, int]:
        return count_byte(data), shapes.count_byte(data, wanted=97), count_byte(data, start=2)


class Echo(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport

    def data_received(self, data: bytes) -> None:
        self.transport.write(data)


class Colour(StrEnum):
    RED = "red"


@dataclass
class Options:
    kinds: ClassVar[int] = 2
    shape: Shape | None = None
    ratio: float = 1
    names: list[str] = field(default_factory=list)

    def scaled(self, by: float = 2.0, *, colour: str = "") -> str:
        return colour


class Point(NamedTuple):
    x: float
    y: int = 0


class Message(msgspec.Struct):
    size: Int
    body: bytes = b""
