"""A look at a finished reconstruction, for what the user should be warned of."""

from dataclasses import replace

from torchrecon.physics import Study
from torchrecon.physics.count_fit import CountFit
from torchrecon.physics.outline import mismatch_notices
from torchrecon.physics.spect import as_imaged
from torchrecon.solvers import Result


def review(study: Study, result: Result) -> tuple[Result, CountFit]:
    """Return the result with any warnings among its notices, and how it fits the counts."""
    study = as_imaged(study, result.image)
    counts = study.count_fit(result.image)
    notices = *result.notices, *mismatch_notices(study, result.image), *counts.notices()
    return replace(result, notices=notices), counts
