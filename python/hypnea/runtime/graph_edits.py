"""Small changes to a stored ONNX model, made on its bytes: scoring has no `onnx` package.

Each raises ValueError for what is not protobuf.
"""

from collections.abc import Callable, Collection, Iterator

# Field numbers in onnx.proto.
_GRAPH_OF_MODEL, _NODE_OF_GRAPH, _OUTPUT_OF_GRAPH = 7, 1, 12
_NAME_OF_NODE, _NAME_OF_VALUE = 3, 1
# Protobuf's wire types.
_NUMBER, _WITH_LENGTH = 0, 2
_FIXED_BYTES = {1: 8, 5: 4}


def name_nodes(model: bytes) -> bytes:
    """Return the model with its unnamed nodes named, as those that hypnea 0.1.0 wrote are not.

    ONNX Runtime before 1.22 names a fused node after the one that it replaces, and refuses the
    graph when two such names collide.
    """
    return _edit_graph(model, _name_graph)


def drop_outputs(model: bytes, names: Collection[str]) -> bytes:
    """Return the model less these outputs, each of which it must have."""

    def drop(graph: memoryview) -> bytes:
        kept, dropped = [], set()
        for number, content, whole in _fields(graph):
            name = _read_name(content, _NAME_OF_VALUE) if number == _OUTPUT_OF_GRAPH else None
            if name in names:
                dropped.add(name)
            else:
                kept.append(whole)
        if missing := sorted(set(names) - dropped):
            raise ValueError(f"it does not give {missing}")
        return b"".join(kept)

    return _edit_graph(model, drop)


def _edit_graph(model: bytes, edit: Callable[[memoryview], bytes]) -> bytes:
    return b"".join(
        _encode(number, edit(content)) if number == _GRAPH_OF_MODEL else whole
        for number, content, whole in _fields(memoryview(model))
    )


def _name_graph(graph: memoryview) -> bytes:
    parts: list[bytes | memoryview] = []
    for number, content, whole in _fields(graph):
        if number == _NODE_OF_GRAPH and not _read_name(content, _NAME_OF_NODE):
            # Of two fields with one number, the last counts, so an empty name can stay.
            name = _encode(_NAME_OF_NODE, b"hypnea/unnamed_%d" % len(parts))
            parts.append(_encode(number, bytes(content) + name))
        else:
            parts.append(whole)
    return b"".join(parts)


def _read_name(message: memoryview, field: int) -> str:
    names = [content for number, content, _ in _fields(message) if number == field]
    return str(names[-1], "utf-8", "replace") if names else ""


def _fields(message: memoryview) -> Iterator[tuple[int, memoryview, memoryview]]:
    """Yield each field's number, its content, and all of its bytes."""
    stop = 0
    while stop < len(message):
        start = stop
        key, first = _read_number(message, start)
        number, wire_type = divmod(key, 8)
        if wire_type == _WITH_LENGTH:
            length, first = _read_number(message, first)
            stop = first + length
        elif wire_type == _NUMBER:
            _, stop = _read_number(message, first)
        elif wire_type in _FIXED_BYTES:
            stop = first + _FIXED_BYTES[wire_type]
        else:
            raise ValueError("it is not an ONNX file")
        if stop > len(message):
            raise ValueError("the file is cut short")
        yield number, message[first:stop], message[start:stop]


def _read_number(message: memoryview, start: int) -> tuple[int, int]:
    """Return the number, of seven bits a byte, that begins at `start`, and where it stops."""
    value = 0
    for index, byte in enumerate(message[start : start + 10]):
        value |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return value, start + index + 1
    raise ValueError("the file is cut short")


def _encode(number: int, content: bytes) -> bytes:
    head, length = bytearray([8 * number + _WITH_LENGTH]), len(content)
    while length >= 0x80:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*head, length]) + content
