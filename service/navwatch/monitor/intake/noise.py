"""The process noise that an epoch carries, as Q or as B and Q."""

from typing import Self

import numpy as np

from navwatch.compiled import Matrix, Scratch, Struct, kernel, live
from navwatch.stats.linalg import fill, multiply
from navwatch_protocol.model import Model

from .fields import Epoch, gather, unfold
from .validation import SQUARE, Flaw, has_shape, is_covariance


class Noise(Struct):
    B: Scratch[Matrix]  # states by noise inputs
    Q: Scratch[Matrix]  # the covariance of the inputs
    BQ: Scratch[Matrix]
    BQB: Scratch[Matrix]  # B Q B', the process noise of the states
    inputs: Scratch[int] = 0  # how many the epoch uses. The rest of B and Q is zero

    @classmethod
    def planned(cls, model: Model) -> Self:
        n, most = len(model.states), len(model.noise_inputs or model.states)
        return live(cls(B=np.zeros((n, most)), Q=np.zeros((most, most)), BQ=np.zeros((n, most)), BQB=np.zeros((n, n))))


@kernel
def read_noise(noise: Noise, epoch: Epoch, flaw: Flaw) -> bool:
    n, B, most = epoch.states, epoch.B, len(noise.Q)
    noise.inputs = inputs = n if not B.present else B.columns if 0 < B.columns <= most else most
    if (B.present and not has_shape(flaw, B, n, inputs)) or not has_shape(flaw, epoch.Q, inputs, SQUARE):
        return False
    if not B.present:
        gather(epoch.Q, epoch.every, noise.BQB, n)
        return is_covariance(flaw, epoch.Q, noise.BQB, n, False)
    fill(noise.Q, 0.0)
    gather(epoch.Q, epoch.every, noise.Q, inputs)
    if not is_covariance(flaw, epoch.Q, noise.Q, inputs, False):
        return False
    fill(noise.B, 0.0)
    unfold(B, noise.B)
    multiply(noise.B, noise.Q, noise.BQ)
    multiply(noise.B, noise.BQ.T, noise.BQB)
    return True
