"""A block as bytes, with the index by which any later release can read its members by name."""

import functools
import math
from typing import Any

import numpy as np

from .declaration import RANKS, Saved, Struct, members
from .layout import WORD, place

Index = dict[str, list[list[Any]]]  # by class, its stored members: name, kind, word, and the class that it leads to


@functools.cache
def _index(cls: type) -> Index:
    stored = [member for member in members(cls) if member.stored]
    index = {cls.__name__: [[m.name, m.kind, m.word, m.target and m.target.__name__] for m in stored]}
    for member in stored:
        for name, theirs in _index(member.target).items() if member.target else ():
            if index.setdefault(name, theirs) != theirs:
                raise TypeError(f"two structs are called {name}")
    return index


def pack(root: Struct) -> dict[str, Any]:
    """A block with its index. It is copied whole, which is cheap enough for the event loop; `unpack` takes it apart."""
    block, _ = place(root)
    cls = block.layout.root
    words = block.words.astype("<i8", copy=False).tobytes()
    return {"root": cls.__name__, "index": _index(cls), "address": block.address, "words": words}


def unpack(packed: dict[str, Any]) -> Saved:
    """The stored members of a packed block, by name. Raises ValueError, LookupError or TypeError if it is damaged."""
    return _read(packed["index"], np.frombuffer(packed["words"], "<i8"), packed["address"], packed["root"], 0)


def take_whole(root: Struct, packed: dict[str, Any]) -> bool:
    """Restore every stored member at once, if it was packed from a block laid out just like this one."""
    block, _ = place(root)
    layout, words = block.layout, np.frombuffer(packed["words"], "<i8")
    alike = (
        (packed["root"], packed["index"], len(words)) == (layout.root.__name__, _index(layout.root), len(block.words))
        and np.array_equal(words[layout.pointers] - packed["address"], layout.template[layout.pointers])
        and np.array_equal(words[layout.sizes], layout.template[layout.sizes])
    )
    if alike:
        block.words[layout.values] = words[layout.values]
    return alike


def plain(struct: Struct) -> Saved:
    """A copy of a live struct's stored members, by name."""
    block, at = place(struct)
    cls: type = type(struct)
    return _read(_index(cls), block.words.copy(), block.address, cls.__name__, at)


def _read(index: Index, words: Any, address: int, root: str, first: int) -> Saved:
    floats = words.view("<f8")

    def position(pointer: int) -> int:
        return (int(pointer) - address) // WORD

    def member(kind: str, at: int, target: str) -> Any:
        if kind == "struct":
            return struct(target, position(words[at]))
        if kind not in RANKS:
            return float(floats[at]) if kind == "float" else int(words[at])
        shape, start = words[at + 1 : at + 1 + RANKS[kind]].tolist(), position(words[at])
        values = (floats if kind in ("vector", "matrix") else words)[start : start + math.prod(shape)].reshape(shape)
        return [struct(target, position(pointer)) for pointer in values] if kind == "list" else values

    def struct(name: str, at: int) -> Saved:
        return {field: member(kind, at + word, target) for field, kind, word, target in index[name]}

    return struct(root, first)
