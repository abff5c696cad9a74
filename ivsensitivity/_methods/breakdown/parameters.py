"""IVBreakdown's targets and sensitivity parameters, and how reports speak of them."""

from ivsensitivity._core.report.findings import Phrases
from ivsensitivity._core.search.claims import Targets
from ivsensitivity._core.search.parameters import Parameter, flatten

SEPARATE = ("c_treatment", "c_outcome")
ORIGIN = flatten({"c": 0.0, "defiers": 0.0, "direct": 0.0})[0]
TARGETS: Targets = {
    name: {} for name in ("late", "ate", "itt", "complier_itt", "first_stage", "compliers")
}
_INDEPENDENCE = Phrases(
    "Independence",
    "value of c",
    "while unobservables move the chance of assignment by up to {points} percentage points "
    "(c = {value})",
    "however far the instrument is from random",
)
_MONOTONICITY = Phrases(
    "Monotonicity",
    "share of defiers",
    "with up to {percent} defiers in the population",
    "with any share of defiers",
)
_EXCLUSION = Phrases(
    "Exclusion",
    "direct effect",
    "while the instrument's direct effect on the outcome averages up to {value} in size",
    "with any direct effect",
)


def parameters_for(width: float) -> dict[str, Parameter]:
    """Return the parameters for an outcome with this range, which no direct effect can exceed."""
    known = [
        Parameter("c", "Departure from independence, c", calibrated=True, phrases=_INDEPENDENCE),
        Parameter("defiers", "Share of defiers", phrases=_MONOTONICITY),
        Parameter(
            "direct",
            "Average size of the direct effect",
            limit=width,
            unit=width,
            phrases=_EXCLUSION,
        ),
        Parameter(
            "c_treatment", "Dependence on potential treatments, c_treatment", calibrated=True
        ),
        Parameter("c_outcome", "Dependence on potential outcomes, c_outcome", calibrated=True),
    ]
    return {parameter.name: parameter for parameter in known}
