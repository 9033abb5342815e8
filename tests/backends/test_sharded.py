import pytest
from commands import ROOT, output


@pytest.mark.parametrize("axes", ["Auto", "Explicit"])
def test_minimize_keeps_x_sharded_over_a_mesh(axes):
    output(ROOT / "tests" / "backends" / "jax_sharded.py", axes)
