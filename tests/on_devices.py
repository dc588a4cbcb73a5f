"""Run by test_processes.py with two devices: where the programs of a fit and its methods run."""

import json
import pickle
import warnings

import contract
import jax
import numpy as np

from jaxsemi import _arrays, _compile

NAMES = ("klein_spady", "probit", "valuation, logit", "panel_sieve")


def main():
    warnings.simplefilter("ignore")
    used, run = set(), _compile.Program.__call__

    def record(program, *arguments):
        found = run(program, *arguments)
        if not _arrays.is_traced(found):  # as it is within another program
            used.update(device.id for leaf in jax.tree.leaves(found) for device in leaf.devices())
        return found

    _compile.Program.__call__ = record
    for name in NAMES:
        case = contract.CASES[name]
        fit = case.fit(device=jax.devices()[1])
        contract.numbers(fit, case.data[:3]), fit.summary()
        if name == "probit":
            contract.numbers(contract.bootstrap(fit, cluster=case.data["c"]), case.data[:3])
    after_fit, case = sorted(used), contract.CASES["probit"]
    used.clear()
    pickle.loads(pickle.dumps(case.fit(device=jax.devices()[1]))).predict()
    reopened, mesh = sorted(used), jax.make_mesh((2,), ("batch",))
    with jax.set_mesh(mesh):
        inside = [case.fit(device=device).predict() for device in (mesh, None)]
    gap = float(np.abs(np.array(inside) - case.fit().predict().to_numpy()).max())
    print(json.dumps({"after the fit": after_fit, "reopened": reopened, "gap": gap}))


if __name__ == "__main__":
    main()
