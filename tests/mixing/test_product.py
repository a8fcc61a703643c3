"""Every way to multiply by W gives NumPy's product."""

import pytest
import torch
from support import assert_near

from dlearn import Topology
from dlearn.mixing import product


@pytest.mark.parametrize("has_kernel", [True, False])
@pytest.mark.parametrize(("agents", "width"), [(4, 3), (64, 3), (4, 10_000), (64, 1000)])
def test_with_and_without_scipys_private_kernel(agents, width, has_kernel, monkeypatch):
    if not has_kernel:
        monkeypatch.setattr(product, "csr_matvecs", None)
    weights = Topology.ring(agents).network.weights(0)
    rows = torch.randn(agents, width, dtype=torch.float64, generator=torch.manual_seed(0))
    assert_near(product.product(weights, rows)(rows), weights.toarray() @ rows.numpy())
