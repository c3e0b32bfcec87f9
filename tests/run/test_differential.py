import pytest

from tests.run.differential import check


@pytest.mark.parametrize("kind", range(6))
@pytest.mark.slow
@pytest.mark.optimised
def test_random_problems_make_no_false_claim(kind):
    outcomes = [check(8 * kind + offset) for offset in range(3)]
    assert {*outcomes} != {"no reference"}
