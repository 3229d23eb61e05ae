"""The yardstick for simulation: the paper's count construction as a plain Numba loop, a thread a
core.

INGARCH(1,1), Gaussian copula with equicorrelation. Run it to time the two study designs.
"""

import math
import time

import numba
import numpy as np
from scipy_numba import DESIGNS, truth


@numba.njit(parallel=True, fastmath=True)
def simulate(c, A, B, rho, nobs, replications, burn=200):
    d = len(c)
    samples, resting = np.empty((replications, nobs, d)), np.linalg.solve(np.eye(d) - A - B, c)
    for s in numba.prange(replications):
        np.random.seed(s)
        means, later, clock, counts = resting.copy(), np.empty(d), np.empty(d), np.empty(d)
        for t in range(burn + nobs):
            clock[:], counts[:], running = 0.0, 0.0, d
            while running:
                common, running = math.sqrt(rho) * np.random.standard_normal(), 0
                for i in range(d):
                    if clock[i] <= means[i]:
                        z = common + math.sqrt(1 - rho) * np.random.standard_normal()
                        clock[i] -= math.log(0.5 * math.erfc(-z / math.sqrt(2)))
                        if clock[i] <= means[i]:
                            counts[i] += 1
                            running += 1
            for i in range(d):
                later[i] = c[i]
                for j in range(d):
                    later[i] += A[i, j] * means[j] + B[i, j] * counts[j]
            means[:] = later
            if t >= burn:
                samples[s, t - burn] = counts
    return samples


if __name__ == "__main__":
    for d, nobs in DESIGNS:
        simulate(*truth(d), 0.6, nobs, 2)
        began = time.perf_counter()
        simulate(*truth(d), 0.6, nobs, 500)
        print(f"d={d} T={nobs}: {time.perf_counter() - began:.3f} s for 500 replications")
