"""Whether a step is more than the wandering of a series that has memory.

The series is a mean, plus a first-order autoregression, plus white noise. It is fitted with and without the step, so
without it the noise is free to explain the newest bins as one more swing.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import special

from stream_lnet.compiled import compiled

MEMORIES = (0.3, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98, 0.995)  # autocorrelations tried, up to nearly a random walk
WHITE_SHARES = (0.0, 0.3, 0.6, 0.8, 0.93, 0.99)  # of the variance of each new shock and the noise together
_MODELS = np.array([(0.0, 1.0)] + [(memory, white) for memory in MEMORIES for white in WHITE_SHARES])
_PARAMETERS = 4  # mean, step, memory and white share


def step_chance(values: NDArray[np.float64], run: int) -> float:
    """The chance that noise alone makes a step up before the last ``run`` values fit so much better."""
    plain, stepped, rise = _fit(values - values.mean(), run, _MODELS).T
    if len(values) <= _PARAMETERS or rise[np.argmax(stepped)] <= 0:
        return 1.0
    # Averaged over the models, not maximised: a short series cannot rule out a long memory.
    gain = max(np.logaddexp.reduce(stepped) - np.logaddexp.reduce(plain), 0.0)
    freedom = len(values) - _PARAMETERS
    return float(special.stdtr(freedom, -math.sqrt(freedom * math.expm1(min(2 * gain / (len(values) - 1), 600)))))


@compiled
def _fit(values: NDArray[np.float64], run: int, models: NDArray[np.float64]) -> NDArray[np.float64]:
    """(models, 3): the restricted log-likelihood without the step and with it, and the step, by a Kalman filter."""
    fits = np.empty((len(models), 3))
    for model in range(len(models)):
        memory, white = models[model, 0], models[model, 1]
        doubt = (1 - white) / (1 - memory**2)  # the variance of the predicted state
        # The filter is linear, so it runs on the values (y), the constant (c) and the step (s) alike.
        state_y = state_c = state_s = yy = yc = ys = cc = cs = ss = log_scale = 0.0
        for at in range(len(values)):
            y, c, s = values[at] - state_y, 1 - state_c, (at >= len(values) - run) - state_s
            weight = 1 / (doubt + white)
            yy, yc, ys = yy + y * y * weight, yc + y * c * weight, ys + y * s * weight
            cc, cs, ss = cc + c * c * weight, cs + c * s * weight, ss + s * s * weight
            log_scale -= math.log(weight)
            gain = doubt * weight
            state_y, state_c = memory * (state_y + gain * y), memory * (state_c + gain * c)
            state_s = memory * (state_s + gain * s)
            doubt = memory**2 * doubt * (1 - gain) + 1 - white
        error, along, length = yy - yc * yc / cc, ys - yc * cs / cc, ss - cs * cs / cc
        for column, left in enumerate((error, error - along * along / length)):
            fits[model, column] = -(log_scale + math.log(cc) + (len(values) - 1) * math.log(max(left, 1e-12))) / 2
        fits[model, 2] = along / length
    return fits
