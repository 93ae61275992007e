"""What one HTTP/2 client may ask of edged. docs/http.md states these for operators."""

from __future__ import annotations

from typing import Final

import ngh2

from edged_compiled import Int, Pointer

MOST_STREAMS: Final = 128
STREAM_WINDOW: Final = 256 * 1024
CONNECTION_WINDOW: Final = 4 * 1024 * 1024
"""How much of one upload, and of all a connection's, may wait for the origin."""
MOST_RESETS: Final = 500
RESETS_A_SECOND: Final = 50
MOST_CONTROL_FRAMES: Final = 1000
CONTROL_FRAMES_A_SECOND: Final = 100
BYTES_FOR_A_REPLY: Final = 256

_PREFACE_SIZE: Final = 24
_FRAME_HEADER_SIZE: Final = 9
_USUAL_FRAME_SIZE: Final = 16 * 1024
_DATA: Final = 0
_HEADERS: Final = 1
_RST_STREAM: Final = 3
_WINDOW_UPDATE: Final = 8
_CONTINUATION: Final = 9
_END_STREAM: Final = 1
_END_HEADERS: Final = 4
_PADDED: Final = 8
# A request pays for its HEADERS, and for a reset and a change of priority.
_EARNED_BY_A_REQUEST: Final = 3


def new_codec(max_head_size: Int, max_header_count: Int) -> ngh2.Connection:
    """A head that is somewhat too long is still read, so that its client can be told with a 431."""
    longest_head: Int = max(64 * 1024, 2 * max_head_size)
    configuration = ngh2.Configuration(
        auto_window_update=False,
        max_send_header_block_length=1 << 26,
        max_inbound_header_list_size=longest_head,
        max_inbound_header_count=max_header_count + 1000,
        max_continuations=longest_head // _USUAL_FRAME_SIZE + 4,
        # `Allowance` ends the connection first.
        stream_reset_rate_limit=(1 << 30, 1 << 30),
        max_outbound_ack=1 << 16,
    )
    codec = ngh2.Connection(ngh2.Role.SERVER, configuration)
    codec.initiate_connection(
        {
            ngh2.Setting.MAX_CONCURRENT_STREAMS: MOST_STREAMS,
            ngh2.Setting.INITIAL_WINDOW_SIZE: STREAM_WINDOW,
            ngh2.Setting.MAX_HEADER_LIST_SIZE: longest_head,
            ngh2.Setting.NO_RFC7540_PRIORITIES: 1,
        }
    )
    codec.set_local_window_size(CONNECTION_WINDOW)
    return codec


class Allowance:
    """How many more resets and control frames a client may send. Time and real work earn them back.

    A control frame is any that brings neither a request nor a piece of a body. nghttp2 passes over some of
    them in silence, so they are counted here, from the frames' own headers.
    """

    def __init__(self, now: float) -> None:
        self.resets: float = MOST_RESETS
        self.control_frames: float = MOST_CONTROL_FRAMES
        self.head_began = 0.0
        """When the header block that is still arriving began, or 0."""
        self.replies = 0.0
        """The window updates and resets that the bodies sent so far may fairly bring."""
        self._refilled_at = now
        self._skip: Int = _PREFACE_SIZE
        """Bytes until the next frame."""
        self._head_goes_on = False
        self._partial_header = b""

    def refill(self, now: float) -> None:
        passed: float = max(0.0, now - self._refilled_at)
        self._refilled_at = now
        self.resets = min(MOST_RESETS, self.resets + passed * RESETS_A_SECOND)
        self.control_frames = min(MOST_CONTROL_FRAMES, self.control_frames + passed * CONTROL_FRAMES_A_SECOND)

    def request_came(self) -> None:
        self.control_frames += _EARNED_BY_A_REQUEST

    def count_frames(self, data: bytes, now: float) -> None:
        if self._partial_header:
            data = self._partial_header + data
        text: Pointer = data
        size: Int = len(data)
        position: Int = self._skip
        if position <= size and not self._head_goes_on:
            self.head_began = 0.0
        while position + _FRAME_HEADER_SIZE <= size:
            length: Int = text[position] * 65536 + text[position + 1] * 256 + text[position + 2]
            kind: Int = text[position + 3]
            flags: Int = text[position + 4]
            position += _FRAME_HEADER_SIZE + length
            if kind in (_HEADERS, _CONTINUATION):
                self._head_goes_on = not flags & _END_HEADERS
                whole: bool = position <= size and not self._head_goes_on
                self.head_began = 0.0 if whole else self.head_began or now
            if kind in (_WINDOW_UPDATE, _RST_STREAM) and self.replies >= 1:
                self.replies -= 1
            elif kind != _DATA or not (flags & _END_STREAM or length > (256 if flags & _PADDED else 0)):
                self.control_frames -= 1
        self._skip = max(0, position - size)
        self._partial_header = data[position:] if position < size else b""
