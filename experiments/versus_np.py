"""Our objective and cross-validated optimum beside those of R's np 0.70-4 (nmulti=5)."""

import numpy as np
import pandas as pd
from common import options, show

import jaxsemi as js

MROZ = "inlf ~ exper + educ + age + kidslt6 + nwifeinc"
TRIPS = "DEPEND ~ DCOST + CARS + DOVTT + DIVTT"
# data, formula, estimator, and np's coefficients, bandwidth and objective
CASES = [
    ("wage1", "lwage ~ educ + exper + tenure", "sls",
     [1, 0.0274847806136, 0.167878739903], 0.154085109016, 0.185092174076),
    ("mroz", MROZ, "sls",
     [1, 1.71226148608, -0.867726395522, -15.0765336463, -0.262404958278],
     1.08979926996, 0.18120919072),
    ("mroz", MROZ, "klein_spady",
     [1, 1.42581852094, -0.914185208155, -14.8466551297, -0.111688272411],
     1.81015073691, 0.538068561687),
    ("horowitz93", TRIPS, "sls",
     [1, 168.493691339, 2.972414894, 0.674595065313], 34.8383993246, 0.0789872532242),
    ("horowitz93", TRIPS, "klein_spady",
     [1, 171.257764479, 2.64225031655, 0.715032130141], 35.9582767641, 0.266095343263),
]  # fmt: skip
AS_NP = {"smoother": "constant", "trim": None, "bandwidth": "cv"}


def compare(data, name, formula, estimator, beta, bandwidth, objective, quick):
    outcome, regressors = formula.split(" ~ ")
    x, y = data[regressors.split(" + ")].to_numpy(), data[outcome].to_numpy()
    loss = getattr(js.objectives, estimator)
    row = {"data": name, "estimator": estimator, "np's optimum": f"{objective:.6f}"}
    row["our difference there"] = abs(
        float(loss(x @ np.array(beta), y, bandwidth, ridge=0)) - objective
    )
    if not quick:
        fit = getattr(js, estimator)(formula, data, ridge=0, **AS_NP)
        row["our optimum"] = f"{fit.objective:.6f}"
        row["bandwidth (np's)"] = f"{fit.bandwidth:.3g} ({bandwidth:.3g})"
    return row


if __name__ == "__main__":
    args = options(__doc__, horowitz="path of the Horowitz (1993) work-trip data, as CSV")
    tables = {name: js.datasets.load(name) for name in ("mroz", "wage1")}
    if args.horowitz:
        tables["horowitz93"] = pd.read_csv(args.horowitz)
    else:
        print("Skipped the work-trip data: pass --horowitz PATH.")
    show("Against np", (compare(tables[c[0]], *c, args.quick) for c in CASES if c[0] in tables))
