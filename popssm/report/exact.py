"""The section of a report on how a fit of the exact model went: a particle run, or a correction."""

from popssm.document.section import Section
from popssm.results.display import detailed_rows
from popssm.results.fit import Fit


def exact_model(fit: Fit) -> Section | None:
    if "shifts" in fit._extras:
        correction, detailed = fit.correction, detailed_rows(fit)
        section = Section("Correction to whole animals", repr(correction))
        caption = "Posterior means before and after, and the shift in posterior SDs."
        shown = correction.shifts if detailed.all() else correction.shifts[~detailed]
        return section.table(shown, caption=caption)
    if "run" in fit._extras:
        run = fit.particle_run
        return Section(
            "The particle filter",
            repr(run),
            Section("Effective size, ancestors and evidence by year", run.by_year, collapsed=True),
            Section("Monte Carlo errors, between batches", run.errors, collapsed=True),
        )
    return None
