"""The compiled per-epoch path.

Kernels share four flat arrays of float64: `data` is the frame of epochs being read, `const` the threshold tables
that nodes share, `pool` one node's parameters, references and windows, and `work` is scratch. Records (see
`records`) hold offsets into them. `const` begins 0, 1, 2..., which serves as the order that selects everything.
"""
