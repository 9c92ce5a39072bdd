"""The models of the fits in this folder, which were saved in format version 2 on simulated data.

The files stand for those on users' disks, so they are never written again. Each has its summary and
its states beside it, as the release that saved it gave them.
"""

import popssm as ps

few = ps.Model(
    ["adult"],
    initial=ps.Poisson(3),
    processes=[ps.Survival({"adult": ps.Param("φ", ps.Beta(2, 2))}), ps.Immigration("adult", 0.8)],
    observations=[ps.Observe("count", ps.Binomial(ps.N(), 0.9))],
)

# By the method that was asked for: the method that ran, and the status of its accuracy.
FITS = {
    "auto": ("kalman", "corrected"),
    "exact": ("exact", "exact"),
    "kalman": ("kalman", "doubtful"),
}
