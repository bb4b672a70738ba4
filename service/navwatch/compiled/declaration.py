"""The types that a struct's members may have: float, int, bool, an array, another struct, or a list of structs."""

import dataclasses
import functools
import typing
from typing import Annotated, Any, Literal, NamedTuple, TypeVar, dataclass_transform

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")

Vector = Annotated[NDArray[Any], "vector"]  # of float64
Matrix = Annotated[NDArray[Any], "matrix"]  # of float64, in C order
Indices = Annotated[NDArray[Any], "indices"]  # of int64; it also serves for flags

# A constant of the plan, never stored. All of a plan's nodes share such an array or struct.
# The current epoch (`Epoch` and its `Field`s) is Fixed too, though each epoch overwrites it, because Python reads it
# while it handles that epoch. At any other time it may be another node's.
Fixed = Annotated[T, "fixed"]

# Workspace for kernels, which holds nothing between calls from Python, and is never stored.
# All of a plan's nodes share such an array or struct, so what is left in it may be another node's. Python therefore
# cannot read it from a live struct: an entry must copy out any result that its caller needs.
Scratch = Annotated[T, "scratch"]

Link = Annotated[T, "link"]  # a second way to reach structs that an earlier member owns
Lasting = Annotated[T, "lasting"]  # a number that has been published, and so stays when an epoch is undone
Time = Annotated[float, "time"]  # s; a moment on the node's clock, which moves when that clock is set
Times = Annotated[Vector, "time"]  # s; a vector of such moments

Saved = dict[str, Any]  # a struct's stored members by name: numbers, arrays, and dictionaries and lists of these

Kind = Literal["float", "int", "bool", "vector", "matrix", "indices", "struct", "list"]
SCALARS = ("float", "int", "bool")
RANKS = {"vector": 1, "indices": 1, "list": 1, "matrix": 2}  # the number of dimensions of each kind of array


class _Shape(tuple[int | str, ...]):
    """Stands for an array of zeros until its struct is made."""


def zeros(*shape: int | str) -> Any:
    """The default for an array member. Each size is a number, or the name of the member that holds one."""
    return _Shape(shape)


@dataclass_transform(kw_only_default=True, eq_default=False)
class Struct:
    """A dataclass that Python and kernels share. Its instances are blueprints, from which `Layout` makes live ones."""

    def __init_subclass__(cls, *, blueprint: bool = True) -> None:
        if blueprint:
            dataclasses.dataclass(cls, kw_only=True, eq=False)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, _Shape):
                setattr(self, name, np.zeros([getattr(self, n) if isinstance(n, str) else n for n in value]))

    def restore(self, saved: Saved) -> None:
        """Take what `saved` has for each member. An array or list of another size is left as it is."""
        cls: type = type(self)
        for member in members(cls):
            if not member.stored or (value := saved.get(member.name)) is None:
                continue
            own = getattr(self, member.name)
            if member.kind in SCALARS:
                setattr(self, member.name, type(own)(value))
            elif member.kind == "struct":
                own.restore(value)
            elif member.kind == "list":
                for item, saved_item in zip(own, value, strict=True) if len(own) == len(value) else ():
                    item.restore(saved_item)
            elif own.size == getattr(value, "size", None):
                own[...] = value.reshape(own.shape)


class Member(NamedTuple):
    """One member of a struct. It takes a word of eight bytes for its value or address, and one for each dimension."""

    name: str
    kind: Kind
    word: int  # its first word, from the start of the struct
    marks: frozenset[str]  # from its annotations: "fixed", "time" and so on
    target: Any  # the class of a struct, or of a list's items

    @property
    def end(self) -> int:
        return self.word + 1 + RANKS.get(self.kind, 0)

    @property
    def stored(self) -> bool:
        return not self.marks & {"fixed", "scratch", "link"}

    @property
    def shared(self) -> bool:
        """Whether an array or struct lies outside the block, with one copy for all nodes."""
        return bool(self.marks & {"fixed", "scratch"})


@functools.cache
def members(cls: type) -> tuple[Member, ...]:
    found: list[Member] = []
    for field in dataclasses.fields(cls):
        base, *marks = typing.get_args(field.type) if typing.get_origin(field.type) is Annotated else [field.type]
        kind: Any = next((mark for mark in marks if mark in RANKS), None)
        target = None
        if base in (float, int, bool):
            kind = base.__name__
        elif typing.get_origin(base) is list:
            kind, target = "list", typing.get_args(base)[0]
        elif kind is None:
            kind, target = "struct", base
        found.append(Member(field.name, kind, found[-1].end if found else 0, frozenset(map(str, marks)), target))
    return tuple(found)
