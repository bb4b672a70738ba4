"""Incidents: a vehicle's alarms taken together as the symptoms of one fault.

`vehicle` opens, reviews and closes them. `verdict` decides the culprit, from the signatures' `posterior` and from what
`evidence`, `cross_filter` and `swept_angle` find. `second_fault` asks whether the culprit explains the other alarms.
"""
