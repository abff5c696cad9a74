"""Describe every public name, member and argument."""

import inspect

import ivsensitivity as ivs
from tests.references.released.results import audit, dynamic, fuzzy, pensions_fit

RESULTS_ONLY = ("Results", "Audit", "Comparison")  # users receive these and never build them


def arguments(function):
    return [
        [name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for name, p in inspect.signature(function).parameters.items()
        if not name.startswith("_")
    ]


def instances():
    """Yield an object of each class that sets attributes as it is built."""
    for name in ("IVBreakdown", "IVMonotonicity", "IVRobustBounds"):
        yield (res := pensions_fit(name))
        yield res.model
    yield (res := pensions_fit("TreatmentBreakdown", "nettfa ~ [e401k]"))
    yield from (res.model, res.summary(), ivs.compare([res]), audit())
    for res in (fuzzy(), dynamic()):
        yield from (res, res.model)


def describe_interface():
    """Map each dotted name to its arguments, or to None if it is not called."""
    found = {}
    for module, prefix in ((ivs, ""), (ivs.datasets, "datasets.")):
        for name in module.__all__:
            item = getattr(module, name)
            found[prefix + name] = arguments(item) if inspect.isfunction(item) else None
            if not inspect.isclass(item):
                continue
            if issubclass(item, Exception):
                found |= {f"{name} is a {base.__name__}": None for base in item.__mro__[1:-3]}
                continue
            if not name.endswith(RESULTS_ONLY):
                found[name] = arguments(item)
            for key in [*dir(item), *getattr(item, "__dataclass_fields__", ())]:
                member = getattr(item, key, None)
                if not key.startswith("_"):
                    ours = callable(member) and member.__module__.startswith("ivsensitivity")
                    found[f"{name}.{key}"] = arguments(member) if ours else None
    for item in instances():
        for key in dir(item):
            if not key.startswith("_"):
                found.setdefault(f"{type(item).__name__}.{key}", None)
    return dict(sorted(found.items()))
