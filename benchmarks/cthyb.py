"""Runs of TRIQS's cthyb for `benchmarks.solvers`, which starts this in the folder of `make triqs`.

The argument is JSON: the model, the number of runs, the self-energy's moments and a file to write.
"""

import json
import sys

import numpy as np
from triqs.gf import BlockGf, Gf, MeshImFreq, inverse, make_gf_from_fourier
from triqs.operators import n
from triqs_cthyb import Solver
from triqs_cthyb.tail_fit import tail_fit

SPINS, RUNS, FREQUENCIES = ("up", "down"), 16, 1025
WINDOWS = (2, 4), (3, 6), (4, 8), (2, 8), (6, 12)  # of the tail fit, in ωₙ

job = json.loads(sys.argv[1])
beta, interaction, level, bath, hoppings, _, cycles = job["model"]
mesh = MeshImFreq(beta, "Fermion", FREQUENCIES)
z = np.array([complex(one) for one in mesh.values()])
free = Gf(mesh=mesh, target_shape=[1, 1])
free.data[:, 0, 0] = 1 / (z - level - (np.square(hoppings) / (z[:, None] - bath)).sum(axis=1))

runs = []
for seed in range(job["runs"]):
    solver = Solver(beta, [(spin, 1) for spin in SPINS], n_iw=FREQUENCIES)
    solver.G0_iw << free
    solver.solve(
        h_int=interaction * n("up", 0) * n("down", 0),
        n_cycles=cycles,
        n_warmup_cycles=400,
        length_cycle=50,
        random_seed=1 + 7919 * seed,
        move_double=False,
        perform_post_proc=False,
        verbosity=0,
    )
    runs.append((solver.G_tau["up"] + solver.G_tau["down"]) / 2)


def with_tail(g_tau: Gf, window: tuple[float, float]) -> np.ndarray:
    """Σ at the positive frequencies."""
    known = np.array([0, 1], complex).reshape(2, 1, 1)
    sigma = inverse(free) - inverse(make_gf_from_fourier(g_tau, mesh, known))
    blocks = BlockGf(name_list=["up"], block_list=[sigma])
    moments = {"up": np.array(job["moments"], complex).reshape(2, 1, 1)}
    tail_fit(blocks, None, None, *window, fit_max_moment=3, fit_known_moments=moments)
    return blocks["up"].data[FREQUENCIES:, 0, 0].copy()


means = [sum(runs[i + 1 : i + RUNS], runs[i]) / RUNS for i in range(0, len(runs), RUNS)]
tails = [[with_tail(mean, window) for mean in means] for window in WINDOWS]
np.savez(job["file"], rows=[one.data[:, 0, 0].real for one in runs], tails=tails)
