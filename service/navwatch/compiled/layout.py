"""A struct and all that it owns, in one block of words, and how Python reads and writes it there."""

import functools
import struct as packing
from collections import defaultdict
from typing import Any, Generic, NamedTuple, NoReturn, TypeVar

import numpy as np

from .declaration import SCALARS, Member, Struct, members
from .lowering import numba_type

S = TypeVar("S", bound=Struct)
WORD = 8  # bytes
_MARKS = ("pointer", "size", "value", "time", "lasting")  # the kinds of word that a layout lists


class _Head(NamedTuple):
    """How a struct's own words are laid out, without the arrays and structs that they point to."""

    packer: packing.Struct  # writes them
    marked: dict[str, list[int]]  # for each mark, the words that have it


def _value_marks(member: Member) -> list[str]:
    return [mark for mark in _MARKS if mark in member.marks or (mark == "value" and member.stored)]


@functools.cache
def _head(cls: type) -> _Head:
    codes, marked = "", defaultdict(list)
    for member in members(cls):
        codes += "d" if member.kind == "float" else "q" * (member.end - member.word)
        if member.kind in SCALARS:
            for mark in _value_marks(member):
                marked[mark].append(member.word)
        elif not member.shared:
            marked["pointer"].append(member.word)
            marked["size"] += range(member.word + 1, member.end)
    return _Head(packing.Struct(codes), marked)


class Layout(Generic[S]):
    """A blueprint laid out once, for any number of live copies."""

    def __init__(self, blueprint: S) -> None:
        self.root: type = type(blueprint)
        self.shared: dict[int, Any] = {}  # by address, what Fixed and Scratch members point to
        self.ends: dict[int, int] = {}  # from the first word of each struct, the end of all that it owns
        self._parts: list[bytes] = []
        self._size = 0
        self._placed: dict[int, int] = {}
        self._heads: dict[type, list[int]] = defaultdict(list)
        self._marked: dict[str, list[int]] = {mark: [] for mark in _MARKS}
        self._place(blueprint)
        for cls, starts in self._heads.items():
            for mark, words in _head(cls).marked.items():
                self._marked[mark] += [start + word for start in starts for word in words]
        self.template = np.frombuffer(b"".join(self._parts), np.int64)
        # The words that have each mark. `values` are all that is stored.
        self.pointers, self.sizes, self.values, self.times, self.lasting = (
            np.array(words, np.intp) for words in self._marked.values()
        )
        del self._parts, self._placed, self._heads, self._marked

    def new(self) -> S:
        """A live copy, in a block of its own."""
        made: S = _live_class(self.root)(Block(self), 0)
        return made

    def _append(self, data: bytes) -> int:
        self._parts.append(data)
        self._size += len(data) // WORD
        return self._size - len(data) // WORD

    def _place(self, struct: Struct) -> int:
        """Lay out a struct and all that it owns, unless that has been done. Returns its first word."""
        if id(struct) in self._placed:
            return self._placed[id(struct)]
        cls: type = type(struct)
        packer, part = _head(cls).packer, len(self._parts)
        at = self._placed[id(struct)] = self._append(bytes(packer.size))
        self._heads[cls].append(at)
        words: list[float] = []
        for member in members(cls):
            value = getattr(struct, member.name)
            if member.kind in SCALARS:
                words.append(value if member.kind == "float" else int(value))
                continue
            if member.kind not in ("struct", "list"):
                value = np.ascontiguousarray(value, np.int64 if member.kind == "indices" else np.float64)
            words.append(self._share(value) if member.shared else WORD * self._own(member, value))
            words += () if member.kind == "struct" else [len(value)] if member.kind == "list" else value.shape
        self._parts[part] = packer.pack(*words)
        self.ends[at] = self._size
        return at

    def _own(self, member: Member, value: Any) -> int:
        """Lay out what a member points to, inside the block. Returns its first word."""
        if member.kind == "struct":
            return self._place(value)
        if member.kind == "list":
            at = self._append(np.array([WORD * self._place(item) for item in value], np.int64).tobytes())
            self._marked["pointer"] += range(at, self._size)
        else:
            at = self._append(value.tobytes())
            for mark in _value_marks(member):
                self._marked[mark] += range(at, self._size)
        return at

    def _share(self, value: Any) -> int:
        """Keep a Fixed or Scratch array or struct outside the block. Returns its address."""
        if isinstance(value, Struct) and not isinstance(value, Live):
            value = live(value)
        address: int = value.address if isinstance(value, Live) else value.ctypes.data
        self.shared[address] = value
        return address


class Block:
    """One copy of a layout. It holds its own addresses, and so never moves."""

    __slots__ = ("address", "floats", "integers", "layout", "words")

    def __init__(self, layout: Layout[Any]) -> None:
        self.layout, self.words = layout, layout.template.copy()
        self.address: int = self.words.ctypes.data
        self.words[layout.pointers] += self.address
        self.integers, self.floats = self.words.data, self.words.view(np.float64).data


class Live:
    """A struct in a block, whose members are properties."""

    def __init__(self, block: Block, at: int) -> None:
        self._block, self._at = block, at

    @functools.cached_property
    def address(self) -> int:
        return self._block.address + WORD * self._at

    def __repr__(self) -> str:
        cls: type = type(self)
        shown = (f"{m.name}={getattr(self, m.name)!r}" for m in members(cls) if "scratch" not in m.marks)
        return f"{cls.__name__}({', '.join(shown)})"


def place(struct: Struct) -> tuple[Block, int]:
    """A live struct's block, and its first word there."""
    assert isinstance(struct, Live)
    return struct._block, struct._at


@functools.cache
def _live_class(cls: type) -> Any:
    namespace = {member.name: _property(member) for member in members(cls)} | {"numba_type": numba_type(cls)}
    return type(cls.__name__, (Live, cls), namespace, blueprint=False)


def _property(member: Member) -> Any:
    """The property by which Python reads and writes a member in its block."""
    word, end, kind, target = member.word, member.end, member.kind, member.target

    def set_number(self: Any, value: float) -> None:
        (self._block.floats if kind == "float" else self._block.integers)[self._at + word] = value

    def follow(self: Any) -> Any:
        block = self._block
        start = (block.integers[self._at + word] - block.address) // WORD
        if kind == "struct":
            return _live_class(target)(block, start)
        shape = block.integers[self._at + word + 1 : self._at + end]
        if kind == "list":
            item = _live_class(target)
            return [item(block, (at - block.address) // WORD) for at in block.integers[start : start + shape[0]]]
        return np.ndarray(shape, np.int64 if kind == "indices" else np.float64, block.words, WORD * start)

    def refuse(self: Any) -> NoReturn:
        raise AttributeError(
            f"{type(self).__name__}.{member.name} is scratch, which only kernels may read: it may hold another "
            "node's values. Have an entry copy out the result"
        )

    if "scratch" in member.marks:
        return property(refuse)
    if kind == "float":
        return property(lambda self: self._block.floats[self._at + word], set_number)
    if kind == "int":
        return property(lambda self: self._block.integers[self._at + word], set_number)
    if kind == "bool":
        return property(lambda self: self._block.integers[self._at + word] != 0, set_number)
    if "fixed" in member.marks:
        return property(lambda self: self._block.layout.shared[self._block.integers[self._at + word]])
    # Lists are not kept, so that a walk through all of a node's state leaves nothing behind.
    return property(follow) if kind == "list" else functools.cached_property(follow)


def live(blueprint: S) -> S:
    """The one live copy of a blueprint."""
    return Layout(blueprint).new()


def reset(struct: Struct) -> None:
    """Put a live struct, and all that it owns, back as its blueprint had it."""
    block, at = place(struct)
    own = slice(at, block.layout.ends[at])
    words = block.layout.template.copy()
    words[block.layout.pointers] += block.address
    block.words[own] = words[own]


def shift_times(root: Struct, by: float) -> None:
    """Add `by` seconds to every Time in a block."""
    block, _ = place(root)
    block.words.view(np.float64)[block.layout.times] += by


class Snapshot:
    """A copy of a whole block, by which an epoch can be undone."""

    def __init__(self, root: Struct) -> None:
        self._block, _ = place(root)
        self._words = self._block.words.copy()

    def roll_back(self) -> None:
        """Put the block back as it was, but for its Lasting members."""
        lasting = self._block.layout.lasting
        self._words[lasting] = self._block.words[lasting]
        self._block.words[:] = self._words
