"""Structs in compiled code, by Numba's extension API: a struct is a pointer, and a member is a load or a store."""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate

from .declaration import RANKS, SCALARS, Member, Struct, members
from .jit import kernel

_WORD, _FLOAT = ir.IntType(64), ir.DoubleType()


class _StructType(types.Type):  # type: ignore[misc]
    def __init__(self, cls: type) -> None:
        self.cls = cls
        super().__init__(name=f"{cls.__module__}.{cls.__name__}")

    def member(self, name: str) -> Member | None:
        return next((member for member in members(self.cls) if member.name == name), None)


@functools.cache
def numba_type(cls: type) -> Any:
    return _StructType(cls)


@extending.register_model(_StructType)
class _Pointer(extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, struct: _StructType) -> None:
        super().__init__(manager, struct, _WORD.as_pointer())


@extending.typeof_impl.register(Struct)  # type: ignore[untyped-decorator]
def _typeof(struct: Any, _context: Any) -> Any:
    return struct.numba_type


@extending.unbox(_StructType)  # type: ignore[untyped-decorator]
def _from_python(_struct: _StructType, value: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(value, "address")
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return extending.NativeValue(c.builder.bitcast(pointer, _WORD.as_pointer()))


def _type_of(member: Member) -> Any:
    if member.kind in SCALARS:
        return {"float": types.float64, "int": types.int64, "bool": types.boolean}[member.kind]
    if member.kind == "struct":
        return numba_type(member.target)
    item = numba_type(member.target) if member.target else types.int64 if member.kind == "indices" else types.float64
    return types.Array(item, RANKS[member.kind], "C")


@extending.infer_getattr
class _Members(AttributeTemplate):  # type: ignore[misc]
    key = _StructType

    def generic_resolve(self, struct: _StructType, name: str) -> Any:
        member = struct.member(name)
        return _type_of(member) if member else None


def _word(builder: Any, pointer: Any, word: int, kind: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [_WORD(word)], inbounds=True), kind.as_pointer())


@extending.lower_getattr_generic(_StructType)  # type: ignore[untyped-decorator]
def _get(context: Any, builder: Any, struct: Any, pointer: Any, name: str) -> Any:
    """Emit the code that reads a member. An array is a view of the block, with no reference count."""
    member = struct.member(name)
    result = _type_of(member)

    def load(word: int, kind: Any) -> Any:
        value = builder.load(_word(builder, pointer, word, kind))
        if member.kind not in SCALARS or "fixed" in member.marks:  # It cannot change, so loops need not read it again.
            value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if member.kind == "bool":
        return builder.icmp_signed("!=", load(member.word, _WORD), _WORD(0))
    if member.kind not in RANKS:
        return load(member.word, context.get_value_type(result))
    array = cgutils.create_struct_proxy(result)(context, builder)
    sizes = [load(word, _WORD) for word in range(member.word + 1, member.end)]
    array.data, array.itemsize = load(member.word, array.data.type), _WORD(8)
    array.nitems, array.shape = functools.reduce(builder.mul, sizes), cgutils.pack_array(builder, sizes)
    array.strides = cgutils.pack_array(builder, [*(builder.mul(size, _WORD(8)) for size in sizes[1:]), _WORD(8)])
    return array._getvalue()


@extending.lower_setattr_generic(_StructType)  # type: ignore[untyped-decorator]
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    """Emit the code that assigns to a member, which must be a number and not Fixed."""
    (struct, given), (pointer, value) = signature.args, arguments
    member = struct.member(name)
    if member.kind not in SCALARS or "fixed" in member.marks:
        raise TypeError(f"a kernel cannot assign to {struct}.{name}")
    kind, stored = (types.float64, _FLOAT) if member.kind == "float" else (types.int64, _WORD)
    builder.store(context.cast(builder, value, given, kind), _word(builder, pointer, member.word, stored))


def in_turn(group: type, method: str) -> Callable[[Any, Any], None]:
    """A kernel of (group, subject) that calls a method of each of the group's members, with the subject."""
    kernels = {member: getattr(member.target, method) for member in members(group)}

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        for member, function in kernels.items():
            callee = context.typing_context.resolve_value_type(function)
            call = context.typing_context.resolve_function_type(callee, (_type_of(member), signature.args[1]), {})
            own = _get(context, builder, signature.args[0], arguments[0], member.name)
            context.get_function(callee, call)(builder, [own, arguments[1]])
        return context.get_dummy_value()

    each = extending.intrinsic(lambda _, struct, subject: (types.none(struct, subject), emit))
    return kernel(lambda struct, subject: each(struct, subject))
