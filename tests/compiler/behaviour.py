"""What the sample package does in both builds. test_build.py runs this file against each."""

import asyncio
import dataclasses
import inspect
import operator
import struct
import time
import traceback
import typing
import weakref

import msgspec
import pytest
import uvloop
from sample import canvas, shapes
from sample.canvas import Canvas, Square
from sample.shapes import Shape

from edged_compiled import COMPILED

compiled_only = pytest.mark.skipif(not COMPILED, reason="Python checks no types")


def test_calls_reach_overrides_across_modules():
    assert Canvas().areas(Shape(3)) == (3, 4, [3])
    assert Canvas().areas(Square(3)) == (9, 12, [6])
    assert Square(1).name() is canvas.Colour.RED

    class Flat(Shape):
        def area(self, scale=1.0, extra=0.0):
            return -1.0

    assert Canvas().areas(Flat(3)) == (-1, -1, [3])


def test_a_type_imported_for_typing_only():
    shape = Shape(1)
    shape.attach(None)
    shape.attach(Canvas())
    shape.square = Square(2)
    assert (shape.canvas_size(), shape.square.corners) == (8, 4)


def test_functions_and_constants():
    before = shapes.total
    assert Canvas().lines(b"a\naa\n") == (2, 3, 1)
    assert shapes.total == before + 3
    assert shapes.later_lines(b"\n\n\n") == 4
    assert shapes.shadowed(7) == (7, 15, COMPILED, 3)
    assert (shapes.WIDTH, shapes.AREA, shapes.HALF, len(shapes.TABLE), canvas.ONE) == (4, 15, 0.5, 10, 1)
    assert shapes.logarithm(1) == 0
    with pytest.raises(ValueError):
        shapes.logarithm(0)


def test_floats_are_packed_as_struct_packs_them():
    pair = shapes.PAIR.pack(0.5, 0.1)
    assert shapes.swapped(pair) == shapes.swapped(bytearray(pair)) == shapes.PAIR.pack(0.1, 0.5)
    with pytest.raises(struct.error):
        shapes.swapped(pair[1:])


def test_an_attribute_is_found_again_when_its_class_changes():
    class Slotted:
        __slots__ = ("other", "size")

    slotted = Slotted()
    with pytest.raises(AttributeError):
        shapes.size_of(slotted)
    slotted.size = 1
    things = [slotted, slotted, canvas.Message(2), Canvas(), slotted]
    assert [shapes.size_of(thing) for thing in things] == [1, 1, 2, 4, 1]
    Slotted.size = property(lambda _: 5)
    assert [shapes.size_of(slotted) for _ in range(2)] == [5, 5]


def test_a_method_is_found_again_when_its_class_or_its_instance_changes():
    class Slotted:
        __slots__ = ()

        def count(self, _):
            return 7

    class Plain(Slotted):
        pass

    plain = Plain()
    assert [shapes.ones_in(each) for each in ([1], b"\1\1", plain, Slotted(), Slotted())] == [1, 2, 7, 7, 7]
    Slotted.count = staticmethod(lambda _: 8)
    assert [shapes.ones_in(each) for each in (Slotted(), plain)] == [8, 8]
    plain.count = lambda _: 9
    assert shapes.ones_in(plain) == 9


def test_clocks_are_pythons(monkeypatch):
    before = time.monotonic(), time.time()
    readings = shapes.clocks()
    assert before[0] <= readings[0] <= time.monotonic() and before[1] <= readings[1] <= time.time()
    monkeypatch.setattr(time, "time", lambda: 5)
    assert shapes.clocks()[1] == 5


def test_special_and_decorated_methods():
    shape = Square.unit()
    shape.double = 6
    assert (type(shape), shape.double, len(shape), 3 in shape, Shape.of(2).side) == (Square, 6, 0, True, 2)
    assert (weakref.ref(shape)(), Shape.sides, Shape.__doc__) == (shape, 0, "A base.")
    with shape.shown():
        assert shape.visible is True

    async def wait():
        return await shape, await asyncio.create_task(shape.later(3))

    assert asyncio.run(wait()) == (6, 9)


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run])
def test_a_protocol_keeps_the_methods_that_it_does_not_define(run):
    async def converse():
        loop, errors = asyncio.get_running_loop(), []
        loop.set_exception_handler(lambda _, context: errors.append(context))
        async with await loop.create_server(canvas.Echo, "127.0.0.1", 0) as server:
            reader, writer = await asyncio.open_connection(*server.sockets[0].getsockname())
            writer.write(b"hello")
            writer.write_eof()
            answer = await reader.read()
            writer.close()
        return answer, errors

    assert run(converse()) == (b"hello", [])


def test_ordinary_classes_keep_their_annotations():
    assert dataclasses.asdict(canvas.Options()) == {"shape": None, "ratio": 1, "names": []}
    assert typing.get_type_hints(canvas.Options)["shape"] == Shape | None
    assert typing.get_type_hints(canvas.Options.scaled).items() >= {"by": float, "colour": str}.items()
    assert inspect.signature(canvas.Options.scaled).parameters["by"].default == 2
    assert canvas.Options().scaled(colour=canvas.Colour.RED) is canvas.Colour.RED
    assert canvas.Point(1.5) == (1.5, 0)
    assert msgspec.json.decode(b'{"size": 3}', type=canvas.Message) == canvas.Message(3)


@pytest.mark.parametrize(
    "misuse",
    [
        lambda: Shape(1).canvas_size(),
        lambda: Canvas().areas(None),
        lambda: Canvas().side_of(None),
        lambda: shapes.count_byte(None),
        lambda: shapes.byte_at(None, 0),
        lambda: shapes.past_the_end(None),
        lambda: shapes.byte_at(b"a", 1),
        lambda: Shape.area(None),
    ],
)
def test_none_and_bad_indexes_raise(misuse):
    with pytest.raises((TypeError, AttributeError, IndexError)):
        misuse()


def test_a_traceback_names_the_line_of_the_source():
    with pytest.raises(KeyError) as caught:
        Shape(1).fail()
    frames = traceback.extract_tb(caught.tb)
    assert 'raise KeyError("from C")' in [frame.line for frame in frames]


@compiled_only
@pytest.mark.parametrize("name", ["side", "limit", "count", "bytes", "tag", "canvas", "square"])
def test_attributes_have_c_types(name):
    with pytest.raises(TypeError):
        setattr(Shape(1), name, "text")


@compiled_only
def test_a_call_between_modules_does_not_go_through_python(monkeypatch):
    monkeypatch.setattr(shapes, "count_byte", None)
    assert Canvas().lines(b"a") == (0, 1, 0)


@pytest.mark.parametrize(
    "pattern",
    [
        b"",
        b"%d",
        b"a%bz",
        b"%d-%b",
        b"%x%%",
        b"%",
        b"%5d",
        b"{%016x}",
        b"%016",
        b"x" * 490 + b"%d%b",
        "%d",
        7,
    ],
)
@pytest.mark.parametrize(
    "values", [(), 0, -1, 2**63 - 1, 2**63, 1.5, True, b"b", b"b" * 600, (10, b""), (2**63 - 1, b"b"), (1, 2)]
)
def test_formatting_gives_what_python_gives(pattern, values):
    def outcome(work):
        try:
            return work(pattern, values)
        except (TypeError, ValueError, ZeroDivisionError) as error:
            return type(error)

    assert outcome(shapes.formatted) == outcome(operator.mod)
