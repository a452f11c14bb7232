"""Checksummed frames in a stream of bytes. runtime/frames.c is the other end."""

import struct
import zlib
from typing import NamedTuple

import numpy as np

VERSION = 1

_DELIMITER, _ESCAPE = b"\xc0", b"\xdb"
_ESCAPED_DELIMITER, _ESCAPED_ESCAPE = b"\xdb\xdc", b"\xdb\xdd"
_HEADER = struct.Struct("<BBHI")  # version, kind, the payload's length, sequence
_CRC_BYTES = 4
_CRC_OF_A_WHOLE_FRAME = 0x2144DF1C  # of any bytes followed by their own CRC-32
_WORTH_NUMPY_BYTES = 4096  # bytes.replace is slow to find a pair of bytes
_LONGEST = 2 * (_HEADER.size + 0xFFFF + _CRC_BYTES)


class Frame(NamedTuple):
    version: int
    kind: int
    sequence: int
    payload: bytes


def encode(kind: int, sequence: int, payload: bytes, version: int = VERSION) -> bytes:
    body = _HEADER.pack(version, kind, len(payload), sequence) + payload
    body += zlib.crc32(body).to_bytes(_CRC_BYTES, "little")
    return _DELIMITER + body.replace(_ESCAPE, _ESCAPED_ESCAPE).replace(_DELIMITER, _ESCAPED_DELIMITER) + _DELIMITER


class FrameReader:
    """Finds the sound frames among whatever arrives."""

    def __init__(self) -> None:
        self._partial = b""
        self._trusts_length = True
        self._dropped_bytes = 0

    @property
    def stray_bytes(self) -> int:
        """How many have been part of no sound frame."""
        return self._dropped_bytes + len(self._partial)

    def feed(self, data: bytes) -> list[Frame]:
        *pieces, self._partial = (self._partial + data).split(_DELIMITER)
        if len(self._partial) > _LONGEST:
            pieces.append(self._partial)
            self._partial = b""
        self._trusts_length |= bool(pieces)
        frames = []
        for piece in filter(None, pieces):
            body = _unescape(piece)
            if len(body) >= _HEADER.size + _CRC_BYTES and zlib.crc32(body) == _CRC_OF_A_WHOLE_FRAME:
                version, kind, _, sequence = _HEADER.unpack_from(body)
                frames.append(Frame(version, kind, sequence, body[_HEADER.size : -_CRC_BYTES]))
            else:
                self._dropped_bytes += len(piece)
        return frames

    def bytes_due(self) -> int:
        """How many more are sure to come, for a transport that returns exactly as many as it is asked for."""
        if not self._trusts_length:
            return 1
        start = _unescape(self._partial[: 2 * _HEADER.size])
        if start and start[0] != VERSION:
            return 1
        length = _HEADER.unpack_from(start)[2] if len(start) > _HEADER.size else 0
        received = len(self._partial) - self._partial.count(_ESCAPE)
        return max(1, _HEADER.size + length + _CRC_BYTES + len(_DELIMITER) - received)

    def distrust_length(self) -> None:
        """The bytes that were due did not come, so the frame in hand may be damaged."""
        self._trusts_length = not self._partial


def _unescape(piece: bytes) -> bytes:
    if len(piece) < _WORTH_NUMPY_BYTES or piece.endswith(_ESCAPE):
        return piece.replace(_ESCAPED_DELIMITER, _DELIMITER).replace(_ESCAPED_ESCAPE, _ESCAPE)
    escapes = np.flatnonzero(np.frombuffer(piece, np.uint8) == _ESCAPE[0])
    body = np.frombuffer(piece.replace(_ESCAPE, b""), np.uint8).copy()
    places = escapes - np.arange(len(escapes))  # of the byte after each escape
    body[places] = np.where(body[places] == _ESCAPED_DELIMITER[1], _DELIMITER[0], _ESCAPE[0])
    return body.tobytes()
