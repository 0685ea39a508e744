"""The result of a benchmark."""

import json
from dataclasses import dataclass

import pandas as pd

from jaxcop import display


@dataclass(frozen=True, repr=False)
class Benchmark:
    """Timings, and the machine that they were taken on.

    Attributes:
        table: From `run`, a row for each method, size, batch and precision; from `suite`, one for each target and
            method. An ESS is the least, over the free parameters, of those of the mean, the second moment and
            the 5% and 95% quantiles. `error` is the worst parameter's error in its mean, in posterior sds, and
            `error_mcse` is what chance alone would give. `sd_error` is the largest relative error of an sd.
            `biased` marks a sampler whose error is beyond chance. Its speed then means nothing, and nor does that
            of one whose `status` is not ok. `seconds` leaves out `compile_seconds`.
    """

    table: pd.DataFrame
    environment: dict[str, object]

    def to_json(self) -> str:
        """The table and the machine's description as JSON text, for comparing one run with another."""
        rows = json.loads(self.table.to_json(orient="records"))
        return json.dumps({"environment": self.environment, "results": rows}, indent=1)

    def _heading(self) -> list[str]:
        return ["; ".join(f"{name} {value}" for name, value in self.environment.items())]

    def _main_table(self) -> pd.DataFrame:
        return self.table.drop(columns="message", errors="ignore")

    def _failures(self) -> list[str]:
        failed = self.table[self.table["message"] != ""] if "message" in self.table else self.table[:0]
        return [f"{row.method} on {row.target}: {row.message}" for row in failed.itertuples()]

    def __repr__(self) -> str:
        return "\n".join([*self._heading(), "", display.text(self._main_table()), *self._failures()])
