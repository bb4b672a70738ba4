import dataclasses

from benchmarks.rules import WITHOUT
from navwatch.monitor.thresholds.parameters import Parameters


def test_there_are_few_and_the_benchmark_takes_each_one_out():
    values = dataclasses.asdict(Parameters())
    assert len(values) <= 20
    assert {name for name, value in WITHOUT.items() if value != values[name]} == values.keys()
