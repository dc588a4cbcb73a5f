"""Our margins, contrasts and effects beside those of R's marginaleffects, for probit and logit.

It needs Rscript with marginaleffects, numDeriv and sandwich. R's glm takes a probit's errors from
the expected information, and we, like Stata, from the observed. So R computes that bread too.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from common import options, show

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from margins_calls import CALLS, MODELS, REFERENCE, data, fitted

PRELUDE = """
library(marginaleffects)
options(marginaleffects_numDeriv = list(method = "Richardson"), marginaleffects_safe = FALSE)
d <- read.csv("data.csv", stringsAsFactors = TRUE)
covariance <- function(m, weighted, clustered) {
  X <- model.matrix(m); t <- drop(X %*% coef(m)); s <- 2 * d$inlf - 1; w <- weights(m)
  ratio <- s * dnorm(t) / pnorm(s * t)
  curvature <- if (m$family$link == "probit") ratio * (ratio + t) else dlogis(t)
  bread <- solve(crossprod(X, X * w * curvature))
  if (!weighted && !clustered) return(bread)
  meat <- if (clustered) sandwich::meatCL(m, cluster = d$town, type = "HC0") else sandwich::meat(m)
  bread %*% (nrow(d) * meat) %*% bread
}
found <- NULL
"""


def script():
    lines = [PRELUDE]
    for name, (model, _, call) in CALLS.items():
        link, formula, given = MODELS[model]
        formula = formula.replace("np.", "").replace(" ** ", "^")
        flags = ", ".join(str(option in given).upper() for option in ("weights", "cluster"))
        lines += [
            f"m <- suppressWarnings(glm({formula}, binomial('{link}'), d, "
            f"weights = {given.get('weights', 'NULL')}, control = list(epsilon = 1e-14)))",
            f"r <- {call[:-1]}, type = 'response', vcov = covariance(m, {flags}))",
            f"found <- rbind(found, data.frame(call = '{name}', estimate = r$estimate, "
            "std_error = r$std.error))",
        ]
    return "\n".join([*lines, "write.csv(found, 'found.csv', row.names = FALSE)"])


def run_r(program):
    with tempfile.TemporaryDirectory() as folder:
        data().to_csv(Path(folder, "data.csv"), index=False)
        Path(folder, "calls.R").write_text(script())
        subprocess.run([program, "calls.R"], cwd=folder, check=True)
        return pd.read_csv(Path(folder, "found.csv"))


def differences(theirs):
    for name, (model, ask, _) in CALLS.items():
        ours, own = ask(fitted(model)), theirs[theirs["call"] == name]
        gaps = {k: abs(ours[k].to_numpy() - own[k].to_numpy()) for k in ("estimate", "std_error")}
        relative = (gaps["std_error"] / own["std_error"]).max()
        largest = {kind: gap.max() for kind, gap in gaps.items()}
        yield {"call": name, "model": model, "rows": len(ours), **largest, "relative": relative}


if __name__ == "__main__":
    args = options(__doc__, rscript="path of Rscript; without it, R's stored numbers are used")
    if args.rscript:
        run_r(args.rscript).to_csv(REFERENCE, index=False, float_format="%.10g")
    show("Largest differences from marginaleffects", differences(pd.read_csv(REFERENCE)))
