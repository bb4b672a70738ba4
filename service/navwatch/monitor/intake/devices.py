"""Which of a model's devices is behind each subject."""

from collections.abc import Mapping

_SPELT_OUT = {"mag": "compass", "heading": "compass", "baro": "barometer", "accel": "accelerometer"}


def device_kind(subject: str, devices: Mapping[str, str]) -> str:
    """A subject's key among the devices, or else its name up to any `_`: gnss_pos and gnss_vel share a receiver."""
    stem = subject.partition("_")[0]
    keys = [subject, stem, _SPELT_OUT.get(stem, stem), *(key for key in devices if subject.startswith(key))]
    return next((key for key in keys if key in devices), _SPELT_OUT.get(stem, stem))


def changed(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """The keys whose device has changed. To name one for the first time is no change."""
    return [key for key, device in now.items() if before.get(key, device) != device]
