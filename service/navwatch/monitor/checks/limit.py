"""The `limit` test: the largest |d| against a fixed bound. It sees what an S that grows with the error would hide."""

from typing import ClassVar, Self

from navwatch.compiled import kernel
from navwatch.monitor.subjects.source import SourceState
from navwatch.monitor.subjects.wording import display
from navwatch_protocol.model import Role

from .family import Finding, SourceSetup, Test, check
from .innovations import SourceFamily


class Limit(SourceFamily):
    TESTS: ClassVar[dict[str, Role]] = {"limit": "alarm"}
    UNBUDGETED: ClassVar[tuple[str, ...]] = ("limit",)

    limit: Test  # its level is the source's `limit`, in the source's unit

    @classmethod
    def planned(cls, setup: SourceSetup) -> Self:
        return cls(limit=setup.test("limit", lambda _: setup.subject.limit or 0.0))

    @kernel
    def step(self, source: SourceState) -> None:
        d, largest = source.d, 0
        for i in range(source.s):
            if abs(d[i]) > abs(d[largest]):
                largest = i
        self.limit.axis = largest
        check(self.limit, abs(d[largest]), self.limit.level, source.t)

    def words(self, name: str, test: Test, source: SourceState, setup: SourceSetup) -> Finding:
        axis, size, say = setup.subject.channels[test.axis], float(source.d[test.axis]), display(setup.subject.unit).say
        what = f"{setup.name} innovation over its limit: {axis} is {say(size, '+')} against {say(test.threshold)}"
        return Finding(what, axis, size, None, test.since)
