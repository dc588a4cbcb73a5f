"""Results that come with the usual parametric model, and with tests in their summary."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from jaxsemi._errors import DataError, recorded_warnings
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._report.checked_fit import checked_fit
from jaxsemi._report.mean_model import MeanModel
from jaxsemi._report.result import Procedure
from jaxsemi._settings import on_fit_device


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ModelWithBaseline(MeanModel):
    """A fitted model that relaxes a usual parametric one."""

    _usual: Procedure  # which fits the baseline

    @cached_property
    @on_fit_device
    def baseline(self) -> MeanModel:
        """The usual parametric model, on the same rows. It is fitted when first asked for."""
        with recorded_warnings(self.notes) as notes:
            fit = checked_fit(self._usual, self._sample)
        assert isinstance(fit, MeanModel)
        return replace(fit, notes=tuple(notes[len(self.notes) :]), _procedure=self._usual)

    def _tests(self) -> dict[str, Any]:
        """The methods that give this model's tests, by name."""
        raise NotImplementedError

    @cached_property
    def _test_results(self) -> dict[str, HypothesisTest]:
        found = {}
        for name, test in self._tests().items():
            with suppress(DataError):  # as with too few clusters; the method itself says why
                found[name] = test()
        return found

    def _statistics(self) -> dict[str, float]:
        return {f"the test {name!r}": test.statistic for name, test in self._test_results.items()}

    def _facts(self) -> dict[str, str]:
        return self._details | {name: test._brief() for name, test in self._test_results.items()}
