#!/bin/sh
# The filter of filterpy_gyro.py in awk, published with mosquitto_pub. Arguments go to mosquitto_pub:
#     sh examples/shell_gyro.sh -h 127.0.0.1 -p 1883
set -eu

mosquitto_pub "$@" -q 1 -r -t navwatch/launch/model -m '{
  "states": ["heading", "gyro_z"], "rate": 1,
  "sensors": {"gyro": {"states": ["gyro_z"], "dynamics": {"type": "random_walk", "q": 1e-12}, "unit": "rad/s"}},
  "sources": {"compass": {"channels": ["heading"], "unit": "rad"}}}'

LC_ALL=C awk '
function normal(sigma) { return sigma * sqrt(-2 * log(1 - rand())) * cos(6.283185307 * rand()) }
BEGIN {
    srand(1); bias = normal(1e-3); p11 = 1e-2; p12 = 0; p22 = 1e-6
    for (t = 1; t <= 1000; t++) {
        bias += normal(1e-6) + (t > 600 ? 6e-7 : 0)
        heading += bias + normal(1e-4) - drift
        p11 += p22 - 2 * p12 + 1e-8; p12 -= p22; p22 += 1e-12
        d = normal(0.01) - heading; S = p11 + 1e-4; k1 = p11 / S; k2 = p12 / S
        heading += k1 * d; drift += k2 * d
        p22 -= k2 * p12; p12 -= k1 * p12; p11 -= k1 * p11
        printf "{\"t\": %d, \"x\": [%.9g, %.9g], \"P\": [%.9g, %.9g], ", t, heading, drift, p11, p22
        printf "\"innovations\": {\"compass\": {\"d\": [%.9g], \"S\": [%.9g]}}}\n", d, S
    }
}' | mosquitto_pub "$@" -q 1 -t navwatch/launch/epoch -l
