"""Empirical likelihood and continuously updated GMM on Card's data, with five controls."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import linearmodels
import numpy as np

from tests import samples
from tests.benchmarks import harness
from weakid import GEL, GMM

CONTROLS = "exper + expersq + black + south + smsa"
FORMULA = f"lwage ~ 1 + {CONTROLS} + [educ ~ nearc2 + nearc4]"
# R's answer is judged by its own criterion, with the multipliers solved at its estimate.
SCRIPT = f"""
suppressMessages(library(gmm))
card <- read.csv(commandArgs(TRUE)[1])
time <- system.time(fit <- gel(lwage ~ {CONTROLS} + educ, ~ {CONTROLS} + nearc2 + nearc4, data = card))
cat(time[["elapsed"]], format(specTest(fit)$test[1, 1], digits = 12))
"""


def run_r(data):
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "card.csv"))
        Path(folder, "gel.R").write_text(SCRIPT)
        done = subprocess.run(
            ["Rscript", "gel.R", "card.csv"], cwd=folder, capture_output=True, text=True
        )
    return None if done.returncode else [float(word) for word in done.stdout.split()]


def run():
    data = samples.load_card()

    def el():
        return GEL.from_formula(FORMULA, data).fit()

    if (peer := run_r(data)) is None:
        print("  skipped: EL against R, which needs Rscript with the gmm package")
    else:
        (seconds,) = harness.best_times(el, repeats=5)
        yield harness.speedup(
            ("weakid: EL", seconds), ("R gmm: gel at its defaults", peer[0]), at_least=100
        )
        yield harness.no_worse(
            ("weakid: EL criterion", el().overid_test("gel-lr").statistic), ("R's", peer[1])
        )

    def cue():
        return GMM.from_formula(FORMULA, data).fit("cue")

    def their_cue():
        return linearmodels.IVGMMCUE.from_formula(FORMULA, data, center=False).fit()

    ours, theirs = harness.best_times(cue, their_cue, repeats=3)
    yield harness.speedup(
        ("weakid: CUE", ours), (f"linearmodels {linearmodels.__version__}", theirs), at_least=1
    )
    fitted = their_cue()
    arrays = [
        part.ndarray for part in (fitted.model.exog, fitted.model.endog, fitted.model.instruments)
    ]
    criterion = fitted.model.j(
        fitted.params.to_numpy(),
        np.hstack(arrays[:2]),
        fitted.model.dependent.ndarray,
        np.hstack(arrays[::2]),
    )
    yield harness.no_worse(
        ("weakid: CUE criterion", cue().overid_test("j").statistic),
        ("linearmodels'", float(criterion)),
    )
