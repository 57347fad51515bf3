"""Bytes: typed msgpack values, and the length-prefixed frames that carry them."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, cast

import msgspec
import numpy as np
from msgspec.msgpack import Ext

from fairmesh_protocol import odd_text
from fairmesh_protocol.arrays import FEW, Floats, Ints
from fairmesh_protocol.errors import LocalError, Offence, Violation
from fairmesh_protocol.limits import FRAME_BYTES_MAX

PREFIX_BYTES = 4
ESCAPED = 85  # The extension type of a message whose text has been escaped.
LARGE_BYTES = 2**16  # To avoid copying less takes longer than to copy it.

Packed = bytes | bytearray | msgspec.Raw
_UNREADABLE = (msgspec.DecodeError, ValueError, RecursionError)
_INT, _FLOAT = np.dtype("<i8"), np.dtype("<f8")
_WIRE_TYPES: dict[object, np.dtype[Any]] = {Ints: _INT, Floats: _FLOAT}


def _pack_array(array: object) -> bytes | memoryview:
    if not isinstance(array, np.ndarray):
        raise TypeError(f"a message cannot hold a {type(array).__name__}")
    packed = np.ascontiguousarray(array, _FLOAT if array.dtype.kind == "f" else _INT)
    return packed.data if packed.nbytes > LARGE_BYTES else packed.tobytes()


def _unpack_array(kind: object, packed: object) -> Ints | Floats:
    if not isinstance(packed, bytes):
        raise TypeError("expected a packed array")
    array = np.frombuffer(packed, wire_type := _WIRE_TYPES[kind])
    if wire_type is _FLOAT:
        few = len(array) <= FEW
        if not (all(map(math.isfinite, array.tolist())) if few else np.isfinite(array).all()):
            raise Violation(Offence.NON_FINITE, "a number is NaN or infinite")
    return array


_encoder = msgspec.msgpack.Encoder(enc_hook=_pack_array)


def encode(message: object) -> bytes:
    try:
        return _encoder.encode(message)
    except UnicodeEncodeError:
        return _encoder.encode(Ext(ESCAPED, _encoder.encode(odd_text.escape(message))))


@cache
def decoder(kind: Any) -> Callable[[Packed], Any]:
    """Gives the value of type `kind` that data holds. Anything else is the sender's violation.

    Keep it for many messages: to look a type up takes as long as to decode a small one.
    """
    unpack = msgspec.msgpack.Decoder(kind, dec_hook=_unpack_array).decode

    def blaming_sender(data: Packed) -> Any:
        try:
            return unpack(data)
        except _UNREADABLE as error:
            with suppress(*_UNREADABLE):
                if (wrapped := msgspec.msgpack.decode(data, type=Ext)).code == ESCAPED:
                    return odd_text.unescape(unpack(wrapped.data))
            # The error may quote the sender, whose text must not reach a terminal as it is.
            raise Violation(Offence.MALFORMED, ascii(str(error)[:200])[1:-1]) from None

    return blaming_sender


def decode(data: Packed, kind: Any) -> Any:
    return decoder(kind)(data)


def frame(message: object, bytes_max: int = FRAME_BYTES_MAX) -> bytes:
    body = encode(message)
    if len(body) > bytes_max:
        raise _too_long(len(body), bytes_max)
    return len(body).to_bytes(PREFIX_BYTES) + body


def large_frame(message: object, bytes_max: int) -> bytes:
    """The same frame, made in place."""
    framed = bytearray(PREFIX_BYTES)
    try:
        _encoder.encode_into(message, framed, PREFIX_BYTES)
    except UnicodeEncodeError:
        return frame(message, bytes_max)
    if (length := len(framed) - PREFIX_BYTES) > bytes_max:
        raise _too_long(length, bytes_max)
    framed[:PREFIX_BYTES] = length.to_bytes(PREFIX_BYTES)
    return cast(bytes, framed)  # No one changes it.


def _too_long(length: int, bytes_max: int) -> LocalError:
    return LocalError(
        f"a message of {length:,} bytes is past the limit of {bytes_max:,}. "
        "Use a smaller radius or more workers."
    )


class FrameReader:
    """Cuts a byte stream into frames. Drained after each feed, it holds less than one frame."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def __len__(self) -> int:
        return len(self._buffer)

    def feed(self, data: bytes | bytearray) -> None:
        self._buffer += data

    def next_frame(self, bytes_max: int) -> bytearray | None:
        """The next frame's body, or None until it is whole. Its prefix alone can condemn it."""
        if (arrived := len(buffer := self._buffer)) < PREFIX_BYTES:
            return None
        length = int.from_bytes(buffer[:PREFIX_BYTES])
        if length > bytes_max:
            raise Violation(Offence.OVERSIZED, f"{length:,} bytes, where {bytes_max:,} are allowed")
        if arrived < (end := PREFIX_BYTES + length):
            return None
        if length > LARGE_BYTES and 2 * end > arrived:  # Copy what follows it, and not the body.
            self._buffer = buffer[end:]
            del buffer[end:], buffer[:PREFIX_BYTES]
            return buffer
        body = buffer[PREFIX_BYTES:end]
        del buffer[:end]
        return body
