"""Whether a change to the code moved any result: every estimator and method, on fixed inputs.

    PYTHONPATH=<the code before> python experiments/same_results.py record before.pickle
    python experiments/same_results.py compare before.pickle [PATTERN]

A case is printed if an estimate moved by over 0.001 standard errors, an error by over 0.1%, or a
warning changed. About 8 minutes on one core.
"""

import pickle
import re
import sys
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import contract
import samples
from contract import CASES, Case, described

import jaxsemi as js

LAWS = ("spline", "logit", "probit", "log_logistic", "log_normal", "weibull")
BY_BIDS = ("design_weighting", "density_weighting", "spacings", "kernel_weighting", "kernel_curve")
GROUPED = {"weights": "w", "cluster": "c", "strata": "s"}


def changed(name, data=None, formula=None, **options):
    case = CASES[name]
    return case._replace(
        formula=formula or case.formula,
        data=case.data if data is None else described(data),
        options={**case.options, **options},
    )


def cases():
    found = dict(CASES)
    found |= {f"{name}, grouped": changed(name, **GROUPED) for name in CASES}
    survey, double, second = samples.survey(), samples.double_bounded(), samples.second_index()
    for method in (*LAWS, *BY_BIDS, "curve"):
        design = {"design": contract.DESIGN} if method == "design_weighting" else {}
        found[f"valuation, {method}"] = changed("valuation", survey, method=method, **design)
    for method in (*LAWS, "turnbull"):
        formula = "yes + again ~ " + ("1" if method == "turnbull" else "x1 + x2")
        found[f"valuation, double, {method}"] = changed(
            "valuation, double", double, formula, method=method
        )
    found["valuation, one step"] = changed("valuation", survey, coefficients="one_step")
    found["valuation, logs"] = changed("valuation", survey, log=True)
    found["valuation, no covariates"] = changed("valuation", survey, "yes ~ 1")
    found["valuation_intervals, probit"] = changed("valuation_intervals", double, method="probit")
    for name in contract.SECOND_INDEX:
        found[f"{name}, 1,000 rows"] = changed(name, second)
        found[f"{name}, bandwidth"] = changed(name, second, bandwidth=0.6)
        found[f"{name}, counts"] = changed(name, frequencies="n")
    found["control_function, numeric"] = changed("control_function", second, "level ~ x1 + x2 + x3")
    found["control_function, terms"] = changed(
        "control_function", second, "y ~ x1 + x2 + g + x3 + I(x3**2)"
    )
    found["double_index, probit"] = changed("double_index", second, method="probit")
    found["panel_sieve, defaults"] = Case("panel_sieve", samples.FORMULA, samples.panel(), {})
    found["panel_sieve, hessian"] = changed("panel_sieve", vcov="hessian")
    found["two_stage_score, ols"] = changed("two_stage_score", first_stage="ols")
    found["two_stage_score, smoothed"] = changed("two_stage_score", second_stage="smoothed_score")
    for method in ("probit", "paper"):
        found[f"varying_coefficients, {method}"] = changed("varying_coefficients", method=method)
    mroz = js.datasets.load("mroz")
    works, wage = "inlf ~ exper + educ + age + kidslt6", "lwage ~ educ + exper"
    for name in ("sls", "klein_spady", "smoothed_score"):
        found[f"{name}, mroz"] = Case(name, samples.MROZ, mroz, {})
    found["selection, mroz"] = Case("selection", wage, mroz, {"selected": samples.MROZ})
    found["double_index, mroz"] = Case("double_index", works, mroz, {"second": "nwifeinc + age"})
    found["control_function, mroz"] = Case(
        "control_function", samples.MROZ, mroz, {"first_stage": "nwifeinc ~ huseduc"}
    )
    return found


def reported(name, case):
    """Each table of the fit, of its baseline and of their bootstraps, and the fit's warnings."""
    rows = case.data.loc[[3, 8, 21]]
    fit = case.fit()
    results = {"": fit}
    if isinstance(getattr(fit, "baseline", None), js.Result):
        results["baseline's "] = fit.baseline
    if not re.search("kernel|grouped|defaults", name):
        results |= {f"{kind}bootstrap's ": contract.bootstrap(r) for kind, r in results.items()}
    tables = {
        prefix + kind: table
        for prefix, result in results.items()
        for kind, table in contract.numbers(result, rows).items()
    }
    return tables, {re.sub(r"[-+\d.,%]+", "", note) for note in fit.notes}


def moves(now, before):
    """The largest move of an estimate, in standard errors, and that of an error, as a share."""
    found = {}
    for kind, table in before.items():
        if "std_error" in table:
            error = table["std_error"].where(np.isfinite(table["std_error"]))
            error = error.where(error > 1e-9)
            shift = (now[kind]["estimate"] - table["estimate"]) / error
            pair = shift, now[kind]["std_error"] / error - 1
            found[kind] = tuple(np.nan_to_num(part.abs().max()) for part in pair)
            if not now[kind].isna().equals(table.isna()):
                found[kind] = np.inf, np.inf
        elif "statistic" in table:
            roots = (np.sqrt(t["statistic"].abs().item()) for t in (now[kind], table))
            found[kind] = abs(np.subtract(*roots)), 0.0
    return found


def main(task, file, pattern=""):
    warnings.simplefilter("ignore", js.JaxsemiWarning)
    chosen = {name: case for name, case in cases().items() if re.search(pattern, name)}
    if task == "record":
        Path(file).write_bytes(pickle.dumps({n: reported(n, c) for n, c in chosen.items()}))
        return
    recorded, largest, count = pickle.loads(Path(file).read_bytes()), np.zeros(2), 0
    for name, case in chosen.items():
        (tables, notes), (old_tables, old_notes) = reported(name, case), recorded[name]
        for kind, (shift, change) in moves(tables, old_tables).items():
            largest, count = np.maximum(largest, [shift, change]), count + 1
            if max(shift, change) > 1e-3:
                print(f"{name}: {kind}: {shift:.4f} standard errors; errors by {change:.2%}")
        for note in notes ^ old_notes:
            print(f"{name}: {'new' if note in notes else 'lost'} warning: {note}")
    print(f"{len(chosen)} fits, {count} tables: at most {largest[0]:.2g} errors, {largest[1]:.2%}")


if __name__ == "__main__":
    main(*sys.argv[1:])
