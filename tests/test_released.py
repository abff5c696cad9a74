"""A program written against version 0.1.0 still runs, and gives the same numbers."""

import pytest

from tests.references.released import stored
from tests.references.released.interface import describe_interface
from tests.references.released.results import CASES, run_case

pytestmark = pytest.mark.filterwarnings("ignore::ivsensitivity.SensitivityWarning")
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def check_arguments(name, released, current):
    now = {argument: (kind, default) for argument, kind, default in current}
    for position, (argument, kind, default) in enumerate(released):
        where = f"{name}({argument})"
        if kind.startswith("VAR"):
            assert kind in [kind for kind, _ in now.values()], where
            continue
        assert argument in now, where
        assert default is None or now[argument][1] == default, where
        if kind in BY_POSITION:
            assert current[position][:2] == [argument, kind], where
    for argument in now.keys() - {argument for argument, _, _ in released}:
        kind, default = now[argument]
        assert default is not None or kind.startswith("VAR"), f"{name} now requires {argument}"


def test_every_name_member_and_argument_is_still_there():
    released, current = stored("interface"), describe_interface()
    assert not released.keys() - current.keys()
    for name, arguments in released.items():
        if arguments is not None:
            check_arguments(name, arguments, current[name])


@pytest.mark.parametrize(("model", "case"), [(m, case) for m in CASES for case in CASES[m]])
def test_results_are_as_released(model, case):
    released = stored(model)
    for question, answer in run_case(model, case).items():
        expected = pytest.approx(released[question], rel=1e-6, abs=1e-9, nan_ok=True)
        assert answer == expected, question
