from observations.cases.common import histories, own, phi

import popssm as ps

CASES = {
    "fidelity": (
        ps.LiveDead("study", survival=phi, detection=0.8, reporting=0.4, fidelity=own),
        histories("1", "0"),
    ),
}
