"""Evidence from comparing a vehicle's filters: a bad device moves those that use it, and no others. A heuristic."""

from collections.abc import Iterator, Mapping, Sequence

from navwatch.monitor.node_runtime import NodeRuntime

from .evidence import Evidence

Devices = Mapping[str, str]  # a model's `devices`: which one it uses of each kind
MAX_STEADY_RATIO = 0.25  # above this ratio a quiet filter may be about to alarm too, and has not stayed put


def _split_devices(device: str | None) -> set[str]:
    """The devices in one entry. A filter that has changed device names both, as "a and b"."""
    return set(device.split(" and ")) if device else set()


def shared_devices(alarmed: Sequence[Devices], quiet: Sequence[Devices]) -> dict[str, str]:
    """The devices that every alarmed filter uses and no quiet one does. With no quiet filter, nothing is shown."""
    if not (alarmed and quiet):
        return {}
    return {
        name: device
        for name, device in alarmed[0].items()
        if all(other.get(name) == device for other in alarmed)
        and all(name in other and not _split_devices(other[name]) & _split_devices(device) for other in quiet)
    }


def _stayed_put(runtime: NodeRuntime, sensor: str) -> bool:
    if sensor not in runtime.sensors or sensor not in runtime.plan.alarming:
        return False
    timing = runtime.sensors[sensor].state.timing
    fresh = timing.has_data and runtime.clock.t - timing.t < runtime.stale_after(timing.interval)
    return fresh and runtime.highest_ratio(sensor) < MAX_STEADY_RATIO


def gather(drifting: Mapping[NodeRuntime, Sequence[str]], quiet: Sequence[NodeRuntime]) -> Iterator[Evidence]:
    """Evidence on the sensors in alarm, which `drifting` lists by filter. A quiet filter needs the same aids."""
    if not drifting:
        return
    first = next(iter(drifting))
    devices = first.plan.model.devices
    for sensor in drifting[first]:
        alike = [runtime.plan.model.devices for runtime in quiet if _stayed_put(runtime, sensor)]
        alike = [other for other in alike if devices.keys() <= other.keys()]
        shared = shared_devices([runtime.plan.model.devices for runtime in drifting], alike)
        part = first.device_kind(sensor)
        moved = {runtime.plan.model.devices.get(part) for runtime, sensors in drifting.items() if sensor in sensors}
        steady = {other.get(part) for other in alike}
        aids = [source for source in first.sources if first.device_kind(source) in shared]
        if len(moved - {None}) > 1:
            yield Evidence(sensor, False, f"filters with different {part} devices moved together")
        elif part in devices and devices[part] in steady:
            yield Evidence(sensor, False, f"another filter with the same {part} stayed put")
        else:
            if part in shared and not aids:
                yield Evidence(sensor, True, f"a filter that differs only in its {part} stayed put")
            continue
        for source in sorted(aids, key=lambda name: -first.sources[name].state.t):
            part = first.device_kind(source)
            yield Evidence(source, True, f"the filters that moved use {part} {shared[part]}, and the quiet ones do not")
