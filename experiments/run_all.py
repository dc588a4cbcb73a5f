"""Rerun every replication and coverage study. Timings are benchmark.py's job."""

import runpy
import sys
from functools import partial
from pathlib import Path

from common import options, seconds

import jaxsemi as js

STUDIES = (
    "versus_np", "ichimura_tables", "index_coverage", "after_fit", "score_search", "score_coverage",
    "two_stage_tables", "valuation_study", "interval_study", "panel_study", "varying_study",
    "sampling_coverage", "real_regressors", "real_data", "second_index_study",
    "score_gaps", "size_and_power", "hard_cases", "pure_fits",
    "versus_marginaleffects", "margins_study", "outcome_study", "versus_published",
    "objection_study",
)  # fmt: skip

if __name__ == "__main__":
    args = options(__doc__, parts=STUDIES, horowitz="path of the Horowitz (1993) work-trip data")
    js.enable_cache()
    for study in args.only:
        print(f"\n## {study}", flush=True)
        needs_trips = args.horowitz and study in ("versus_np", "score_search")
        sys.argv = [
            study,
            *["--quick"] * args.quick,
            *(["--horowitz", args.horowitz] if needs_trips else []),
        ]
        script = str(Path(__file__).with_name(f"{study}.py"))
        took = seconds(partial(runpy.run_path, script, run_name="__main__"))
        print(f"\n{study} took {took:.0f} seconds")
