"""One process of a sharded fit: `python sharded_fits.py PORT HOSTS RANK`."""

import json
import sys

import jax
import numpy as np
import pytest
from contract import CASES, SECOND_INDEX
from samples import FORMULA, panel, single_index

import jaxsemi as js


def fits(mesh, rank, hosts):
    """Each process keeps only its own rows, and the shares are uneven."""
    share = np.linspace(0, 1, hosts + 1)[rank : rank + 2] ** 1.5
    rows = single_index(3000)[slice(*(3000 * share).astype(int))]
    people = panel()[slice(*5 * (400 * share).astype(int))]
    groups = rows.index // 3 + 10**6 * (rows.index >= int(3000 * 0.5**1.5))  # whole on each host
    results = {
        "klein_spady": js.klein_spady(FORMULA, rows, device=mesh, n_starts=1),
        "clustered": js.sls(FORMULA, rows, device=mesh, n_starts=1, cluster=groups),
        "smoothed_score": js.smoothed_score(FORMULA, rows, device=mesh, n_starts=1),
        "panel_sieve": js.panel_sieve(FORMULA, people, device=mesh, sizes=3, n_starts=1),
    }
    if hosts == 1:
        results |= {name: CASES[name].fit(device=mesh) for name in SECOND_INDEX}
    else:
        with pytest.raises(js.DataError, match="all its rows in one process"):
            CASES["selection"].fit(device=mesh)
    return {
        name: [fit.nobs, fit.objective, *fit.params, *fit.bse.dropna()]
        for name, fit in results.items()
    }


if __name__ == "__main__":
    port, hosts, rank = map(int, sys.argv[1:])
    if hosts > 1:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(address, hosts, rank, coordinator_bind_address=address)
    mesh = jax.make_mesh((jax.device_count(),), ("rows",))
    print(json.dumps({"devices": mesh.size, **fits(mesh, rank, hosts)}))
