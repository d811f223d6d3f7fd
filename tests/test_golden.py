import pytest

from tests.golden_checks import CASES, check_case
from tests.support import golden, golden_table


@pytest.mark.parametrize("name", CASES)
def test_every_value_agrees(name):
    case = golden(name)
    check_case(case, golden_table(case))


@pytest.mark.xfail(strict=True, raises=AssertionError, reason="R's glm did not converge")
def test_the_probit_case_as_r_stored_it():
    case = golden("mortgage_probit_continuous")
    check_case(case, golden_table(case), as_stored=True)
