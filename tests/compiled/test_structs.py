import msgspec
import numpy as np
import pytest

from navwatch import compiled
from navwatch.compiled import Fixed, Lasting, Link, Matrix, Scratch, Struct, Time, Times, Vector, zeros
from navwatch.compiled.jit import entry, kernel


class Part(Struct):
    weight: Fixed[float]
    total: float = 0.0
    when: Time = 5.0

    @kernel
    def step(self, by: float) -> None:
        self.total += self.weight * by


class Pair(Struct):
    first: Part
    second: Part


class Whole(Struct):
    pair: Pair
    parts: Link[list[Part]]
    table: Fixed[Vector]
    rows: Fixed[int]
    grid: Matrix = zeros("rows", 3)
    times: Times
    count: Lasting[int] = 0
    flag: bool = False
    workspace: Scratch[Vector] = zeros(1)
    total: Scratch[float] = 0.0


step_both = compiled.in_turn(Pair, "step")


@entry
def work(whole: Whole) -> float:
    step_both(whole.pair, whole.table[1])
    whole.grid[1, 0] += 1
    whole.count += 1
    whole.flag = not whole.flag
    whole.total = 0.0
    for part in whole.parts:
        whole.workspace[0] = part.total
        whole.total += whole.workspace[0]
    return whole.total


def layout(rows=2, weight=2.0):
    pair = Pair(first=Part(weight=weight), second=Part(weight=3.0))
    arrays = {"table": np.array([0, 10.0]), "times": np.arange(2.0)}
    return compiled.Layout(Whole(pair=pair, parts=[pair.first, pair.second], rows=rows, **arrays))


def test_kernels_and_python_see_one_state_and_copies_are_apart():
    shared = layout()
    one, other = shared.new(), shared.new()
    one.pair.first.total = 0.5
    assert work(one) == 50.5
    assert (one.parts[0].total, one.grid.tolist(), one.count, one.flag) == (20.5, [[0, 0, 0], [1, 0, 0]], 1, True)
    assert (other.parts[0].total, other.grid.any(), other.count, other.table is one.table) == (0, False, 0, True)


@pytest.mark.parametrize("member", ["workspace", "total"])
def test_python_cannot_read_scratch(member):
    whole = layout().new()
    work(whole)
    with pytest.raises(AttributeError, match=f"Whole.{member} is scratch"):
        getattr(whole, member)
    assert "count=1, flag=True)" in repr(whole)


def test_what_is_stored_comes_back_by_name_and_leaves_the_plan_alone():
    old, new = layout().new(), layout(rows=3, weight=7.0).new()
    work(old)
    saved = compiled.unpack(msgspec.msgpack.decode(msgspec.msgpack.encode(compiled.pack(old))))
    assert sorted(saved) == ["count", "flag", "grid", "pair", "times"]
    new.restore(saved | {"a member that has gone": 1})
    assert (new.pair.first.total, new.pair.first.weight, new.flag, new.grid.any()) == (20, 7, True, False)


def test_undoing_resetting_and_setting_the_clock():
    whole = layout().new()
    before = compiled.Snapshot(whole)
    work(whole)
    before.roll_back()
    assert (whole.count, whole.flag, whole.pair.second.total) == (1, False, 0)
    work(whole)
    compiled.shift_times(whole, 100)
    compiled.reset(whole.pair.first)
    assert [(part.total, part.when) for part in whole.parts] == [(0, 5), (30, 105)]
    assert (whole.times.tolist(), whole.grid.sum()) == ([100, 101], 1)


def test_damage_is_an_error_and_not_a_wild_read():
    packed = compiled.pack(layout().new())
    for change in ({"words": packed["words"][:64]}, {"address": 8}, {"root": "Other"}):
        with pytest.raises((ValueError, LookupError)):
            compiled.unpack(packed | change)
