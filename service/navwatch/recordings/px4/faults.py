"""PX4's own fault flags on its sources and sensors."""

import math

from navwatch.recordings.autopilot.timeline import Row

from .topics import ULogTopics, device, whole

_MAG_DISTURBED_BIT = 16  # of estimator_status.control_mode_flags
_FAULT_FLAGS = {  # by source: each flag's bit in control_mode_flags, and its names in estimator_status_flags
    "mag": {18: ["cs_mag_fault"], _MAG_DISTURBED_BIT: ["cs_mag_field_disturbed"]},
    "gnss_yaw": {27: ["cs_gps_yaw_fault", "cs_gnss_yaw_fault"]},
    "range": {28: ["cs_rng_fault"]},
    "vision_yaw": {36: ["cs_ev_yaw_fault"]},
    "baro": {43: ["cs_baro_fault"]},
    "gnss_pos": {45: ["cs_gnss_fault"]},
    "gnss_vel": {45: ["cs_gnss_fault"]},
    "gnss_hgt": {47: ["cs_gnss_hgt_fault"]},
}
_FLAG_NAMES = [name for flags in _FAULT_FLAGS.values() for names in flags.values() for name in names]
_MAG_TYPE_NONE = 5  # of EKF2_MAG_TYPE
_INTERFERENCE_DETECTED = 3  # of jamming_state and spoofing_state: the only value that EKF2 itself acts on
_ACCEL_FAULTS = ("fs_bad_acc_vertical", "fs_bad_acc_clipping")  # of estimator_status_flags
_IMU_SENSORS = ("gyro", "accel")

FIELDS = {  # that are read here, by topic
    "estimator_status": {"control_mode_flags"},
    "estimator_status_flags": {*_ACCEL_FAULTS, *_FLAG_NAMES},
    "vehicle_gps_position": {"fix_type", "jamming_state", "spoofing_state"},
    "estimator_selector_status": {f for k in _IMU_SENSORS for f in (f"{k}_fault_detected", f"accumulated_{k}_error")},
    "sensors_status_imu": {f"{kind}_device_ids" for kind in _IMU_SENSORS},
}


def of_filter(topics: ULogTopics) -> set[str]:
    """The subjects that an instance has flagged. The compass is `mag`."""
    named, bits = topics["estimator_status_flags"].now, whole(topics["estimator_status"].now.get("control_mode_flags"))

    def is_set(bit: int, fields: list[str]) -> bool:
        # A build that names its flags, and not this one, may use the bit for something else. So did the oldest builds.
        if named:
            return any(named[field] or bits >> bit & 1 for field in fields if field in named)
        return bool(bits >> bit & 1) and not (bit == _MAG_DISTURBED_BIT and topics["ekf2_innovations"].now)

    flagged = {name for name, flags in _FAULT_FLAGS.items() for flag in flags.items() if is_set(*flag)}
    if topics.parameters.get("EKF2_MAG_TYPE") == _MAG_TYPE_NONE:
        flagged.discard("mag")
    return flagged | {"accel" for field in _ACCEL_FAULTS if named.get(field)}


class VehicleFlags:
    """The flags that come from outside the filters: from the GNSS receiver, and from the EKF2 selector."""

    def __init__(self, vehicle: ULogTopics) -> None:
        self._vehicle = vehicle
        self._had_fix = self._interference = False
        self._outvoted: dict[str, int] = {}  # the id of the `gyro` or `accel` that the selector blames

    def hear_receiver(self, row: Row) -> bool:
        """Notes jamming or spoofing, and returns whether that changed.

        A receiver that never had a fix may be indoors, where the vehicle's own noise reads as jamming.
        """
        self._had_fix |= row.get("fix_type", 0) >= 3
        is_jammed = self._had_fix and row.get("jamming_state") == _INTERFERENCE_DETECTED
        now = is_jammed or row.get("spoofing_state") == _INTERFERENCE_DETECTED
        before, self._interference = self._interference, now
        return now != before

    def hear_selector(self, row: Row) -> bool:
        """Blames the device with the largest accumulated error, if three can vote. Returns whether that changed."""
        before, self._outvoted, imus = self._outvoted, {}, self._vehicle["sensors_status_imu"].now
        for kind in _IMU_SENSORS:
            if row.get(f"{kind}_fault_detected"):
                ids = [whole(imus.get(f"{kind}_device_ids[{i}]")) for i in range(4)]
                errors = [row.get(f"accumulated_{kind}_error[{i}]", 0.0) for i in range(4)]
                errors = [0.0 if math.isnan(error) else error for error in errors]
                if ids.count(0) <= 1 and max(errors) > 0:
                    self._outvoted[kind] = ids[errors.index(max(errors))]
        return self._outvoted != before

    def against(self, topics: ULogTopics) -> set[str]:
        """The subjects that are flagged for the instance with these topics."""
        blamed = {kind for kind, number in self._outvoted.items() if number == device(topics, kind)}
        return blamed | {"gnss_pos"} if self._interference else blamed
